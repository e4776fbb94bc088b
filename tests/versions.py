"""Installs the package beside other versions of its dependencies, and runs a few typical jobs with them.

`floors` takes the oldest that pyproject.toml allows. `newest` takes the newest, which need a newer Python. That is
the one that runs this script if it will do, and otherwise comes from conda-forge through micromamba.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
NEW_PYTHON = (3, 13)
JOB = """
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import ro_jax as ro
import xarray

warnings.simplefilter("error", ro.AccuracyWarning)
model = ro.models.phase_covariant()
problem = model.eq, model.state, model.ts
fit = ro.learn(*problem, steps=100, checkpoint="fit.ckpt")
ro.save("fit.npz", fit)
run = ro.unravel(*problem, ro.load("fit.npz").phi, model.observables)
exact = ro.solve_master(*problem, model.observables)
assert fit.after < fit.before / 5, fit
assert (abs(run.expect["x"] - exact.expect["x"]) < 4 * run.stderr["x"] + 1e-3).all()
ro.save("run.npz", run)
for name in ("run.nc", "run.csv"):
    subprocess.run([sys.executable, "-m", "ro_jax", "export", "run.npz", "-o", name], check=True)
np.testing.assert_array_equal(xarray.load_dataset("run.nc")["expect"].sel(observable="x"), run.expect["x"])
ro.plot.means(run, exact).figure.savefig("means.png")
eq = ro.MasterEquation.from_baths([[1, 0], [0, -1]], [([[0, 1], [1, 0]], lambda w: 1 / (1 + w * w))])
np.testing.assert_allclose(ro.solve_master(eq, [1, 0], [0, 1]).rho[1, 0, 0], (1 + np.exp(-0.4)) / 2, atol=1e-4)
print(fit, run.provenance["versions"])

DOWN, EXCITED = np.eye(2, k=-1), np.diag([1.0, 0])


def population(rate, solver, **options):
    eq = ro.MasterEquation(None, [(DOWN, lambda t: 2 * rate * t)])
    return solver(eq, lambda key: jnp.array([1.0, 0]), [0, 1], observables=[EXCITED], **options).expect[0, 1]


slope = jax.jit(jax.grad(lambda rate: population(rate, ro.unravel, ntraj=40_000, dt=0.02)))(0.5)
np.testing.assert_allclose(slope, -np.exp(-0.5), atol=0.02)


def after_pulse(length):
    eq = ro.MasterEquation([(DOWN + DOWN.T, lambda t: jnp.where(t < length, 1, 0))], edges=[length])
    return ro.solve_master(eq, [0, 1], [0, 1], EXCITED).expect[0, 1]


np.testing.assert_allclose(jax.grad(after_pulse)(0.7), np.sin(1.4), atol=1e-4)

weights = np.array([0.3, 0.7])  # Code in both precisions captures this array.
rate = jax.jit(lambda t: (weights * t).sum())
rate(1.0)
decayed = ro.solve_master(ro.MasterEquation(None, [(DOWN, rate)]), [1, 0], [0, 1], EXCITED).expect[0, 1]
assert abs(decayed - np.exp(-0.5)) < 1e-9 and jax.jit(lambda x: x * weights)(1.0).dtype == np.float32

sites = ro.Sites([2] * 4)
hops = sum(sites.op(DOWN, i) @ sites.op(DOWN.T, i + 1) + sites.op(DOWN.T, i) @ sites.op(DOWN, i + 1) for i in range(3))
eq = ro.MasterEquation(hops, [(sites.op(DOWN, i), 0.5) for i in range(4)])
number = sum(sites.op(EXCITED, i) for i in range(4))
run = ro.unravel(eq, sites.product([[1, 0], [0, 1]] * 2), [0, 1], observables=[number], ntraj=4000)
assert abs(run.expect[0, 1] - 2 * np.exp(-0.5)) < 4 * run.stderr[0, 1]
print("gradient", slope, "register", run.expect[0, 1])
"""


def new_python(directory):
    if sys.version_info >= NEW_PYTHON:
        return sys.executable
    version = ".".join(map(str, NEW_PYTHON))
    if shutil.which("micromamba") is None:
        sys.exit(f"This needs Python {version} or micromamba. Try: make test-newest PYTHON=python{version}")
    create = ["micromamba", "create", "--yes", "--quiet", "--channel", "conda-forge", "--prefix", directory]
    subprocess.run([*create, f"python={version}"], check=True)
    return directory / "bin" / "python"


def run(base, pins, directory):
    python = directory / "venv" / "bin" / "python"
    # Each build gets a copy of the source, since two in one folder would overwrite each other's files.
    source = shutil.copytree(ROOT, directory / "source", ignore=shutil.ignore_patterns(".*", "build", "site"))
    subprocess.run([base, "-m", "venv", directory / "venv"], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", f"{source}[xarray]", *pins], check=True)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    cache = directory / "cache"
    subprocess.run([python, "-c", JOB], cwd=directory, env=environment | {"RO_JAX_CACHE": str(cache)}, check=True)
    assert list(cache.rglob("*-cache")), "No compiled code was kept."


def floors(directory):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["xarray"]
    run(sys.executable, [name.replace(">=", "==") for name in needed], directory)


def newest(directory):
    run(new_python(directory / "python"), [], directory)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        {"floors": floors, "newest": newest}[sys.argv[1]](Path(scratch))
