"""The examples in the README, the docs and the docstrings run, and so does the built package."""

import doctest
import glob
import inspect
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import ro_jax as ro
from ro_jax.cli import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run(command, directory, **environment):
    """The limit turns a deadlock into a failure."""
    options = {"capture_output": True, "text": True, "timeout": 1500}
    result = subprocess.run(command, cwd=directory, env=os.environ | environment, **options)
    assert result.returncode == 0 and "AccuracyWarning" not in result.stderr, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_examples_of_a_page_run(page, tmp_path):
    """The README's two runs on sixteen qubits get fewer trajectories, which only makes a warning more likely."""
    script = "\n".join(blocks(page, "python"))
    if page.name == "README.md":
        script = re.sub(r"ntraj=\d+", "ntraj=32", script)
    run([sys.executable, "-c", script], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs(notebook, tmp_path):
    assert run([sys.executable, ROOT / "notebooks" / "execute.py", notebook], tmp_path) == f"{notebook.name} ran\n"


@pytest.mark.slow
def test_the_command_line_example_runs(tmp_path, monkeypatch):
    """The first line goes through a shell and the installed command. The others share this process and its code."""
    first, *others = "".join(blocks(ROOT / "docs" / "batch.md", "sh")).splitlines()
    (tmp_path / "mine.py").write_text(blocks(ROOT / "docs" / "batch.md", "python")[0])
    run(["bash", "-ec", first], tmp_path, PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    jax.devices()
    for line in others:
        command, *words = (name for word in shlex.split(line) for name in (glob.glob(word) if "*" in word else [word]))
        assert command == "ro-jax" and main(words) == 0, line
    assert ro.load("all.npz").ntraj == 40_000 and (tmp_path / "all.png").exists()
    assert (tmp_path / "study.csv").read_text().count("\n") == 1 + 9 * 4 * 31


def public_objects():
    modules = ro, ro.phi, ro.models, ro.plot
    objects = [getattr(module, name) for module in modules for name in module.__all__]
    return [value for value in objects if inspect.isfunction(value) or inspect.isclass(value)]


@pytest.mark.slow
def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(), {"ro": ro, "np": np, "jax": jax, "jnp": jax.numpy}
    for value in public_objects():
        for example in doctest.DocTestFinder().find(value, globs=names):
            runner.run(example)
    failed, attempted = runner.summarize()
    assert attempted > 100 and not failed


def test_most_public_callables_and_all_solvers_and_phis_have_an_example():
    lacking = [value for value in public_objects() if ">>>" not in (value.__doc__ or "")]
    needed = [ro.unravel, ro.solve_master, ro.steady_state, ro.learn, ro.step, *ro.phi.Phi.__subclasses__()]
    needed += [value for value in public_objects() if inspect.isclass(value) and issubclass(value, ro.phi.Phi)]
    assert len(lacking) < 0.25 * len(public_objects()) and not set(lacking) & set(needed)


def test_the_api_page_names_everything_public_and_links_lead_somewhere():
    text = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in (*ro.__all__, *ro.phi.__all__) if not re.search(rf"\b{name}\b", text)]
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [link for link in links if not link.exists()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ro_jax.AccuracyWarning")
def test_the_table_of_options_is_that_of_the_refusals(tmp_path):
    table = re.findall(
        r"^\| `(\w+)` \| (yes|no) \| (yes|no) \| (yes|no) \| (yes|no) \|$", (ROOT / "docs" / "phi.md").read_text(), re.M
    )
    model = ro.models.noisy_ising(2)
    assert len(table) >= 7

    def is_refused(name, call):
        try:
            call()
        except ValueError as error:
            assert f"`{name}` cannot be used" in str(error) or "`ts` must be" in str(error)
            return "`ts`" not in str(error)
        return False

    for name, *cells in table:
        option = {name: tmp_path / "k" if name == "checkpoint" else 2}
        kinds = "weights", "raise", "reverse"
        allowed = kinds[cells.index("yes")]

        def call(ts, kind, key=0, option=option):
            return ro.unravel(model.eq, model.state, ts, None, model.observables, 64, key, 0.1, kind, **option)

        # Options are read first, so bad times end a call that they allow before it compiles.
        refused = [is_refused(name, lambda kind=kind: call([], kind)) for kind in kinds]
        refused.append(is_refused(name, lambda kind=allowed: jax.eval_shape(lambda key: call([0, 1], kind, key), 0)))
        assert refused == [cell == "no" for cell in cells], name


@pytest.mark.slow
def test_the_wheel_holds_every_module_the_type_marker_and_the_cuda_extra(tmp_path):
    run([sys.executable, "-m", "build", "--wheel", "--outdir", str(tmp_path), str(ROOT)], tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        modules = {str(path.relative_to(ROOT)) for path in (ROOT / "ro_jax").rglob("*.py")}
        assert modules | {"ro_jax/py.typed"} <= set(wheel.namelist())
        assert b"Provides-Extra: cuda" in wheel.read(f"ro_jax-{ro.__version__}.dist-info/METADATA")
