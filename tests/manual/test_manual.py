"""The examples in the README, the docs and the docstrings run, and so does the built package."""

import doctest
import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import ro_jax as ro
from ro_jax.solvers.options import ALLOWED, TRACED

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COSTLY = "README.md", "learning.md", "gradients.md", "diffusion.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run(command, directory, **environment):
    """The limit turns a deadlock into a failure."""
    options = {"capture_output": True, "text": True, "timeout": 1500}
    result = subprocess.run(command, cwd=directory, env=os.environ | environment, **options)
    assert result.returncode == 0 and "AccuracyWarning" not in result.stderr, result.stderr
    return result.stdout


@pytest.mark.plain
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in COSTLY else [])
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_python_examples_of_a_page_run(page, tmp_path):
    run([sys.executable, "-c", "\n".join(blocks(page, "python"))], tmp_path)


@pytest.mark.slow
def test_the_command_line_example_runs(tmp_path):
    script = "".join(blocks(ROOT / "docs" / "batch.md", "sh"))
    (tmp_path / "mine.py").write_text(blocks(ROOT / "docs" / "batch.md", "python")[0])
    run(["bash", "-ec", script], tmp_path, PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    assert ro.load(tmp_path / "all.npz").ntraj == 40_000 and (tmp_path / "all.png").exists()
    assert (tmp_path / "study.csv").read_text().count("\n") == 1 + 9 * 4 * 31


def public_objects():
    modules = ro, ro.phi, ro.models, ro.plot
    objects = [getattr(module, name) for module in modules for name in module.__all__]
    return [value for value in objects if inspect.isfunction(value) or inspect.isclass(value)]


@pytest.mark.plain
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


def test_the_table_of_options_is_that_of_the_refusals():
    kinds = "weights", "raise", "reverse", TRACED
    rows = [[f"`{name}`", *("yes" if kind in uses else "no" for kind in kinds)] for name, uses in ALLOWED.items()]
    assert "".join(f"| {' | '.join(row)} |\n" for row in rows) in (ROOT / "docs" / "phi.md").read_text()


@pytest.mark.slow
def test_the_wheel_holds_every_module_the_type_marker_and_the_cuda_extra(tmp_path):
    run([sys.executable, "-m", "build", "--wheel", "--outdir", str(tmp_path), str(ROOT)], tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        modules = {str(path.relative_to(ROOT)) for path in (ROOT / "ro_jax").rglob("*.py")}
        assert modules | {"ro_jax/py.typed"} <= set(wheel.namelist())
        assert b"Provides-Extra: cuda" in wheel.read(f"ro_jax-{ro.__version__}.dist-info/METADATA")
