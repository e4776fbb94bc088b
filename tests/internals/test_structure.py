"""The core stays shallow, and a plain run needs no wing."""

import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
from helpers import DOWN, E, X

import ro_jax as ro
from ro_jax.execution.chunks import Chunking
from ro_jax.kernel import step
from ro_jax.results.sums import Sums
from ro_jax.sampling.budget import Budget, Target

PACKAGE = Path(ro.__file__).parent
WINGS = "sites baths density_matrix measurements long_runs correlations analysis io sweeps plot cli models"


def test_the_first_jump_is_a_few_calls_away(monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(step, "jump_odds", stop)
    # No other test has seven channels on a qubit, so this step has not been traced before.
    with pytest.raises(InterruptedError) as stopped:
        ro.unravel(ro.MasterEquation(X, [(DOWN, 0.1)] * 7), E, [0, 1])
    files = [
        frame.filename for frame in traceback.extract_tb(stopped.tb) if Path(frame.filename).is_relative_to(PACKAGE)
    ]
    assert 8 <= len(files) <= 12 and len(set(files)) <= 7


@pytest.mark.slow
def test_a_plain_run_loads_no_wing():
    script = f"""
import sys
import numpy as np
import ro_jax as ro
lower = np.eye(3, k=-1)
ro.unravel(ro.MasterEquation(lower + lower.T, [(lower, np.cos)]), [1, 0, 0], [0, 1], observables=lower, ntraj=100)
loaded = [name for name in sys.modules if name.startswith("ro_jax.") and name.split(".")[1] in {WINGS.split()}]
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("variance", [0.05, 1, 30])
def test_chunks_widen_while_the_target_is_far_and_do_not_pass_it_by_much(variance):
    target = Target(1e-3, lambda sums: (variance / sums.ntraj) ** 0.5, 500)
    budget = Budget(10**9, np.zeros(2, np.uint32), Chunking(2**14, widest=2**20), target)
    sums, widths, needed = None, set(), variance / 1e-6
    while not budget.is_met(sums):
        span = budget.next_round(sums)
        sums, widths = Sums(span.stop, {}), widths | {span.lanes}
    assert needed <= sums.ntraj <= 1.07 * needed + 2**14
    assert sorted(widths) == {0.05: [2**14], 1: [2**14, 2**17], 30: [2**14, 2**17, 2**20]}[variance]
