"""Installs a wheel with the oldest dependencies that pyproject.toml allows, and runs the main job with them."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
JOB = """
import numpy as np
import ro_jax as ro

model = ro.models.phase_covariant()
problem = model.eq, model.state, model.ts
fit = ro.learn(*problem, steps=100, checkpoint="fit.ckpt")
ro.save("fit.npz", fit)
run = ro.unravel(*problem, ro.load("fit.npz").phi, model.observables)
exact = ro.solve_master(*problem, model.observables)
assert fit.after < fit.before / 5, fit
assert (abs(run.expect["x"] - exact.expect["x"]) < 4 * run.stderr["x"] + 1e-3).all()
ro.plot.means(run, exact).figure.savefig("means.png")
eq = ro.MasterEquation.from_baths([[1, 0], [0, -1]], [([[0, 1], [1, 0]], lambda w: 1 / (1 + w * w))])
np.testing.assert_allclose(ro.solve_master(eq, [1, 0], [0, 1]).rho[1, 0, 0], (1 + np.exp(-0.4)) / 2, atol=1e-4)
print("at the floors:", fit, run.provenance["versions"])
"""


def main():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    with tempfile.TemporaryDirectory() as directory:
        python = str(Path(directory) / "bin" / "python")
        pins = [name.replace(">=", "==") for name in needed]
        subprocess.run([sys.executable, "-m", "venv", directory], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-compile", ROOT, *pins], check=True)
        subprocess.run([python, "-c", JOB], cwd=directory, check=True)


if __name__ == "__main__":
    main()
