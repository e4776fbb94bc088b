"""No command or call loses a file, mixes two pieces of work, or blames the wrong thing."""

import os
import re
import resource
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from assertions import assert_within
from helpers import DOWN, EXCITED, TS, E
from shapes import decay, population

import ro_jax as ro
from ro_jax.cli import main

pytestmark = pytest.mark.slow

PROBLEM = """
import numpy as np
import ro_jax as ro

def model(rate=1.0, drive=0.0):
    eq = ro.MasterEquation(drive * np.array([[0, 1], [1, 0]]), [([[0, 0], [1, 0]], rate)])
    return ro.models.Model(eq, [1, 0], np.linspace(0, 1, 4), [np.diag([1, 0])])
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line, and returns what it said in error. A line that fails must leave every file as it was."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(PROBLEM)

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("[!.]*.*") if path.suffix != ".pyc"}

    def run(line):
        before = files()
        code, errors = main(line.split()), capsys.readouterr().err
        assert bool(code) == bool(errors) and (not code or files() == before)
        return errors

    return run


def test_an_output_replaces_only_a_result_of_its_own_kind(command):
    ro.save("fit.npz", ro.phi.Zero())
    os.symlink("fit.npz", "link.npz")
    assert not command("run mine.py --checkpoint k.ckpt -o a.npz") and not command("run mine.py --key 1 -o b.npz")
    for line in (
        "--phi fit.npz -o fit.npz",
        "--phi fit.npz -o link.npz",
        "-o ./mine.py",
        "--checkpoint k.ckpt -o k.ckpt",
    ):
        assert "also uses it" in command(f"run mine.py {line}")
    assert "holds a sampling checkpoint" in command("run mine.py -o k.ckpt")
    assert "holds a run" in command("steady mine.py -o a.npz")
    assert "not a result" in command("run eternal -o mine.py")
    assert "also uses it" in command("merge a.npz b.npz -o a.npz")
    assert "directory" in command("run mine.py -o new/")
    with pytest.raises(ValueError, match="checkpoint"):
        ro.save("k.ckpt", ro.phi.Zero())
    assert not command("run mine.py --ntraj 100 -o a.npz") and ro.load("a.npz").ntraj == 100


def test_a_sweep_drops_overwrites_and_mixes_nothing(command, tmp_path):
    assert "swept twice" in command("sweep run mine.py --over rate=1,2 --over rate=3 -o runs")
    assert not command("sweep run mine.py --over rate=1,2 -o runs")
    assert "differs in parameters" in command("sweep run mine.py --set drive=1 --over rate=2,3 -o runs")
    assert "differs in over" in command("sweep run mine.py --over drive=1 -o runs")
    assert "differs in ntraj" in command("sweep run mine.py --over rate=1 --ntraj 100 --checkpoint -o runs")
    assert not command("sweep run mine.py --over rate=3 -o runs")
    assert "runs/rate=2.npz" in command("merge runs/rate=1.npz runs/rate=2.npz -o all.npz")
    (tmp_path / "mine.csv").write_text("t,y")
    assert "is not a table" in command("export runs -o mine.csv")
    (tmp_path / "mine.py").write_text(PROBLEM.replace("[1, 0], np", "[0, 1], np"))
    assert "differs in state" in command("sweep run mine.py --over rate=3 -o runs")


def test_a_second_job_cannot_use_a_checkpoint_until_the_first_has_ended(tmp_path):
    began, may_end = threading.Event(), threading.Event()

    def start(key):
        began.set()
        may_end.wait(60)
        return E

    first = threading.Thread(target=population, args=(decay(), start), kwargs={"checkpoint": tmp_path / "k"})
    first.start()
    began.wait(60)
    with pytest.raises(ValueError, match="in use by another job"):
        population(decay(), start, checkpoint=tmp_path / "k")
    may_end.set()
    first.join()
    assert_within(population(decay(), start, checkpoint=tmp_path / "k"), [np.exp(-TS)])


SIGNALLED = """
import os, signal, threading
import jax
import ro_jax as ro

model = ro.models.qutrit()
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits that it is ignored.


def began(event, value, **_):
    global timer
    if event.endswith("backend_compile_duration"):
        timer = threading.Timer(0.2, os.kill, (os.getpid(), int(os.environ["SIGNAL"])))
        timer.start()


def ended(event, duration, **_):
    if event.endswith("backend_compile_duration"):
        timer.cancel()


jax.monitoring.register_scalar_listener(began)
jax.monitoring.register_event_duration_secs_listener(ended)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_during_compilation_gives_the_documented_exit_code(number, tmp_path):
    (tmp_path / "mine.py").write_text(SIGNALLED)
    line = [sys.executable, "-m", "ro_jax", "run", tmp_path / "mine.py", "--ntraj", "1e7"]
    environment = os.environ | {"SIGNAL": str(int(number)), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    assert subprocess.run(line, env=environment, timeout=300).returncode == 128 + number


def test_a_run_to_a_target_keeps_its_trajectories():
    run = ro.unravel(decay(), E, TS, None, EXCITED, target_stderr=1e-2, save_trajectories=True)
    assert len(run.trajectories.weights) == run.ntraj < 10**5
    np.testing.assert_allclose(run.trajectories.expect.mean(0), run.expect, atol=1e-12)


def test_too_many_currents_are_blamed_on_their_own_option():
    with pytest.raises(ValueError, match="^`save_currents` for"):
        ro.unravel(decay(), E, np.linspace(0, 1, 1000), ro.phi.Homodyne({0: 0.0}), ntraj=1e9, save_currents=True)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_refuses_a_run_at_once():
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    sites = ro.Sites([2] * 25)
    eq = ro.MasterEquation(None, [(sites.op(DOWN, 0), 1.0)])
    with open("/proc/self/statm") as sizes:
        resource.setrlimit(resource.RLIMIT_AS, (int(sizes.read().split()[0]) * resource.getpagesize() + 2**30, hard))
    try:
        with pytest.raises(ValueError, match="25 sites.* limit is"):
            ro.unravel(eq, sites.product([E] * 25), TS)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


def test_the_ranks_of_a_node_share_its_memory_and_the_user_has_the_last_word(monkeypatch):
    def limit():
        with pytest.raises(ValueError) as refusal:
            ro.unravel(decay(), E, range(9999), ntraj=1e9, save_trajectories=True)
        return str(refusal.value)

    def gibibytes():
        return float(re.search(r"the limit is (\S+) GiB", limit())[1].replace(",", ""))

    whole = gibibytes()
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x16),3")
    assert gibibytes() == pytest.approx(whole / 4, rel=0.01)
    monkeypatch.setenv("RO_JAX_MEMORY", "1.5")
    assert gibibytes() == 1.5
    monkeypatch.setenv("RO_JAX_MEMORY", "plenty")
    assert "RO_JAX_MEMORY must be" in limit()


PINNED = """
import pathlib
import jax
import ro_jax as ro

ro.use_cpu_cores(2)
model = ro.models.eternal()


def sample(folder):
    # JAX writes out each program, which says how many devices it spreads over.
    jax.config.update("jax_dump_ir_to", folder)
    run = ro.unravel(model.eq, model.state, model.ts, None, model.observables)
    return run.expect["x"], any("num_partitions = 2" in path.read_text() for path in pathlib.Path(folder).iterdir())


both, is_spread = sample("both")
with jax.default_device(jax.devices()[1]):
    one, is_still_spread = sample("one")
assert is_spread and not is_still_spread and abs(one - both).max() < 1e-12
"""


def test_a_default_device_pins_the_run(tmp_path):
    subprocess.run([sys.executable, "-c", PINNED], cwd=tmp_path, check=True, timeout=300)
