"""Execute the notebooks, or those that are named. With --store, write their outputs into the files."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

named = [Path(word) for word in sys.argv[1:] if word != "--store"]
for path in named or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} ran", flush=True)
