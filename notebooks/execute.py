"""Execute the notebooks, or those that are named. With --store, write their outputs into the files."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)


if __name__ == "__main__":
    named = [Path(word) for word in sys.argv[1:] if word != "--store"]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(execute, named or sorted(Path(__file__).parent.glob("*.ipynb"), reverse=True)))
