"""What `import ro_jax` and a plain equation load. Each test needs a fresh process."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(script):
    subprocess.run([sys.executable, "-c", "import sys\nimport ro_jax as ro\n" + script], check=True)


def test_a_plain_equation_loads_neither_sites_nor_baths():
    run("""
z = ro.local([[1, 0], [0, -1]], 0, [2, 2])
for eq in ro.models.eternal().eq, ro.MasterEquation([z, (z, lambda t: t)], [(z, 1.0)]), ro.MasterEquation(z):
    eq.hamiltonian(1.0), eq.operators(1.0), eq.rates(1.0), repr(eq)
    assert eq.window_error() == 0 and eq.energy_currents == []
packages = {name.split(".")[1] for name in sys.modules if name.startswith("ro_jax.")}
assert not packages & {"sites", "baths"}, packages
""")


def test_every_documented_name_is_there_after_a_plain_import():
    run("""
assert ro.use_cpu_cores(2) == 2
assert set(ro.__all__) <= set(dir(ro)) and ro.__version__
ro.results.run.Trajectories, ro.results.labelled.HasLabels, ro.core.stepper.Batch, ro.io.study.Point
ro.analysis.decompositions.Decomposition, ro.analysis.compare.Row
from ro_jax import *
ro.models.spin_boson()
assert not hasattr(ro, "redfield_equation")
assert ro.use_cpu_cores(2) == 2
""")
