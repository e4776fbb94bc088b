"""The command line, checkpoints and devices, in real processes."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from assertions import rows
from helpers import progress_of, stationary

import ro_jax as ro
from ro_jax.cli import main

PROBLEM = """
import numpy as np
import ro_jax as ro

def model(rate=1.0):
    eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], rate)])
    return ro.models.Model(eq, [1, 0], np.linspace(0, 1, 4), [np.diag([1, 0])])
"""


def start(*words, environment=None):
    command = [sys.executable, "-m", "ro_jax", *map(str, words)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process, code=0):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == code, errors
    return output, errors


def wait_for_write(process, checkpoint):
    before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
    while process.poll() is None and (not checkpoint.exists() or checkpoint.stat().st_mtime_ns == before):
        time.sleep(0.005)


def interrupt(process, checkpoint, how):
    """As soon as this process has written a checkpoint."""
    wait_for_write(process, checkpoint)
    process.send_signal(how)
    return finish(process, -how if how == signal.SIGKILL else 128 + how)[1]


@pytest.mark.slow
def test_a_killed_sampling_run_resumes_to_the_same_result(tmp_path):
    """A time limit makes the batches short. The interrupted runs cannot finish, however fast the machine is."""
    job, checkpoint = ["run", "eternal", "--time-limit", "1e6", "--dt", "0.02", "--cores", "2"], tmp_path / "state"
    resumable = [*job, "--checkpoint", checkpoint, "-o", tmp_path / "resumed", "--ntraj"]
    assert interrupt(start(*resumable, 1e9), checkpoint, signal.SIGTERM).count("\n") == 1
    first = progress_of(checkpoint)
    interrupt(start(*resumable, 1e9), checkpoint, signal.SIGKILL)
    assert 0 < first < progress_of(checkpoint)
    ntraj = progress_of(checkpoint) + 100_001
    finish(start(*resumable, ntraj))
    output, errors = finish(start(*job, "-o", tmp_path / "twin", "--ntraj", ntraj))
    assert f"status=ok, ntraj={ntraj}" in output and errors == ""
    np.testing.assert_equal(*(jax.tree.leaves(ro.load(tmp_path / name)) for name in ("resumed", "twin")))


LEARNING = "learn", "phase_covariant", "--steps", "80"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The fit of one process with two devices. Training amplifies the rounding of a sum taken in another order."""
    path = tmp_path_factory.mktemp("unbroken") / "fit"
    finish(start(*LEARNING, "--cores", "2", "-o", path))
    return ro.load(path)


@pytest.mark.slow
def test_a_killed_learning_run_resumes_to_the_same_result(unbroken, tmp_path):
    checkpoint = tmp_path / "state"
    resumable = [*LEARNING, "--cores", "2", "--checkpoint", checkpoint, "-o", tmp_path / "resumed"]
    interrupt(start(*resumable), checkpoint, signal.SIGKILL)
    assert 0 < progress_of(checkpoint) < 80
    finish(start(*resumable))
    resumed = ro.load(tmp_path / "resumed")
    np.testing.assert_equal(
        *((fit.history, fit.after, list(map(np.asarray, jax.tree.leaves(fit.phi)))) for fit in (resumed, unbroken))
    )
    assert resumed.after < resumed.before / 5


HOST = """
import sys, jax
jax.config.update("jax_enable_x64", True)
import ro_jax as ro
ro.use_cpu_cores(2)
loopback = dict(coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate")
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), **loopback)
assert jax.device_count() == 4
model = ro.models.phase_covariant()
run = ro.unravel(model.eq, model.state, model.ts, None, model.observables, 20_001, chunk=500, time_limit=1e6)
ro.save(sys.argv[3], run)
"""


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return str(free.getsockname()[1])


def without_proxies(environment):
    return {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}


@pytest.mark.slow
def test_two_hosts_and_four_devices_change_the_result_by_rounding_only(tmp_path):
    address, direct = f"127.0.0.1:{free_port()}", without_proxies(os.environ)
    commands = [[sys.executable, "-c", HOST, address, str(i), str(tmp_path / str(i))] for i in range(2)]
    hosts = [subprocess.Popen(command, env=direct, stderr=subprocess.PIPE, text=True) for command in commands]
    try:
        model = ro.models.phase_covariant()
        alone = ro.unravel(model.eq, model.state, model.ts, None, model.observables, 20_001)
        for i, host in enumerate(hosts):
            finish(host)
            shared = ro.load(tmp_path / str(i))
            np.testing.assert_allclose(
                [rows(shared.expect), rows(shared.stderr)], [rows(alone.expect), rows(alone.stderr)], atol=1e-11
            )
    finally:
        for host in hosts:
            host.kill()


@contextlib.contextmanager
def slurm_tasks(*words):
    """Two processes on loopback, with the variables that `srun` would set."""
    port = free_port()
    job = without_proxies(os.environ) | {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
        "JAX_COORDINATOR_PORT": port,
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    tasks = [start(*words, "--distributed", environment=job | {"SLURM_PROCID": str(i)}) for i in range(2)]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.kill()


@pytest.mark.slow
def test_learning_on_two_hosts_survives_sigterm_and_equals_learning_on_one(unbroken, tmp_path):
    checkpoint = tmp_path / "state"
    shared = [*LEARNING, "--cores", "1", "--checkpoint", checkpoint, "-o", tmp_path / "shared"]
    with slurm_tasks(*shared) as tasks:
        wait_for_write(tasks[0], checkpoint)
        for task in tasks:
            task.terminate()
        assert any("to resume" in line for line in tasks[0].stderr)
    assert 0 < progress_of(checkpoint) < 80
    with slurm_tasks(*shared) as tasks:
        assert ["Fit(" in finish(task)[0] for task in tasks] == [True, False]
    two, model = ro.load(tmp_path / "shared"), ro.models.phase_covariant()
    np.testing.assert_allclose(*([*fit.history, fit.before, fit.after] for fit in (two, unbroken)), atol=1e-8)
    one_device = ro.learn(model.eq, model.state, model.ts, steps=80)
    np.testing.assert_allclose(two.history[:20], one_device.history[:20], atol=1e-8)


@pytest.mark.slow
def test_the_slurm_script_of_the_manual_checkpoints_and_requeues(tmp_path):
    """With stand-ins for Slurm's three commands."""
    manual = (Path(__file__).parents[2] / "docs" / "batch.md").read_text()
    (script,) = re.findall(r"```slurm\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "mine.py").write_text("from ro_jax.models import phase_covariant as model")
    stand_ins = {
        "srun": f'echo $$ > task; shift; exec {sys.executable} -m ro_jax "${{@/--distributed/--cores=1}}"',
        "scancel": 'kill -s "${1#--signal=}" "$(cat task)"',
        "scontrol": 'echo "$@" > asked',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    variables = os.environ | {"SLURM_JOB_ID": "7", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    job = subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=variables, stderr=subprocess.PIPE, text=True)
    try:
        wait_for_write(job, tmp_path / "run.ckpt")
    finally:
        job.send_signal(signal.SIGUSR1)
    assert "to resume" in job.communicate(timeout=120)[1]
    assert (tmp_path / "asked").read_text() == "requeue 7\n" and progress_of(tmp_path / "run.ckpt") > 0


def test_sweep_merge_and_plot_a_users_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jax.devices()
    (tmp_path / "mine.py").write_text(PROBLEM)
    assert main(["sweep", "run", "mine.py", "--set", "rate=1/2", "--over", "key=1:3:3", "-o", "runs"]) == 0
    assert main(["merge", *map(str, tmp_path.glob("runs/*.npz")), "-o", "all.npz"]) == 0
    merged = ro.load("all.npz")
    assert merged.ntraj == 30_000 and abs(merged.expect[0, -1] - np.exp(-0.5)) < 4 * merged.stderr[0, -1]
    assert main(["plot", "all.npz", "-o", "all.png"]) == 0
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    assert main(["sweep", "run", "mine.py", "--over", "rate=1,2", "-o", "rates"]) == 0
    assert main(["models"]) == 0 and "phase_covariant(kappa=4" in capsys.readouterr().out
    for words, code, message in [
        ("merge rates/rate=1.npz rates/rate=2.npz -o bad.npz", 2, "differs in equation"),
        ("run nothing", 2, "there is no model 'nothing'"),
        ("run mine.py --set speed=1", 2, "takes rate"),
        ("run mine.py:other", 2, "must define `other`"),
        ("run mine.py --ntraj 1e9 -o missing/run.npz", 1, "cannot write missing/run.npz"),
        ("run mine.py --set rate=50 --dt 0.2", 1, "too coarse"),
        ("plot mine.py -o mine.png", 2, "not a ro_jax file"),
    ]:
        assert main(words.split()) == code
        errors = capsys.readouterr().err
        assert message in errors and errors.count("\n") == 1


LOGGED = """
import dataclasses, os, pathlib, sys, time
import ro_jax as ro

here = pathlib.Path(__file__).parent


def on_writing(event, arguments):
    # Each process logs the results that it writes, and that of the second point waits for the test.
    if event == "os.rename" and (name := pathlib.Path(arguments[1]).name).endswith(".npz"):
        with open(here / f"{os.getpid()}.log", "a") as log:
            print(name, file=log)
        while name == "end=0.2.npz" and not (here / "go").exists():
            time.sleep(0.01)


sys.addaudithook(on_writing)


def model(end):
    return dataclasses.replace(ro.models.phase_covariant(0.5), ts=[0, end])
"""


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_one_is_killed_and_restarted(tmp_path):
    (tmp_path / "mine.py").write_text(LOGGED)
    job = ["sweep", "run", tmp_path / "mine.py", "--over", "end=3,0.2,0.3,0.4", "--ntraj", "6e5", "--dt", "0.03"]
    job += ["--cores", "1", "-o"]
    shared = tmp_path / "shared"

    def statuses():
        return {point.values["end"]: point.status for point in ro.load(shared).points}

    with contextlib.ExitStack() as cleanup:

        def started():
            cleanup.callback((process := start(*job, shared)).kill)
            return process

        victim = started()
        wait_for_write(victim, shared / "end=3.ckpt")
        victim.send_signal(signal.SIGSTOP)
        other = started()
        wait_for_write(other, tmp_path / f"{other.pid}.log")
        assert statuses() == {3: "running", 0.2: "running", 0.3: "missing", 0.4: "missing"}
        victim.kill()
        finish(victim, -signal.SIGKILL)
        assert statuses()[3] == "missing" and 0 < progress_of(shared / "end=3.ckpt") < 6e5
        again = started()
        wait_for_write(again, tmp_path / f"{again.pid}.log")
        (tmp_path / "go").touch()
        finish(again), finish(other)
    written = [(tmp_path / f"{process.pid}.log").read_text().split() for process in (again, other)]
    assert sorted(sum(written, [])) == ["end=0.2.npz", "end=0.3.npz", "end=0.4.npz", "end=3.npz"]
    finish(start(*job, tmp_path / "alone"))
    assert ro.load(shared).to_xarray().equals(ro.load(tmp_path / "alone").to_xarray())
    assert not list(shared.glob("*.ckpt"))


@pytest.mark.slow
def test_the_hosts_of_a_distributed_job_run_each_point_together(tmp_path):
    job = ["sweep", "run", "eternal", "--over", "key=1,2", "--cores", "1", "-o", tmp_path]
    with slurm_tasks(*job) as tasks:
        assert ["2 done" in finish(task)[0] for task in tasks] == [True, False]


@pytest.mark.slow
def test_the_witness_tells_its_verdict_by_the_exit_code():
    assert finish(start("witness", "overshoot"), 3)[0].startswith("unphysical")
    assert finish(start("witness", "eternal"))[0].startswith("physical")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_command_writes_to_a_terminal_without_greek(encoding):
    narrow = os.environ | {"PYTHONIOENCODING": encoding}
    assert "Phi" in finish(start("run", "--help", environment=narrow))[0]
    assert "Phi" in finish(start("run", "eternal", "--phi", "missing", environment=narrow), 2)[1]


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_no_peer():
    check = (
        "import sys, jax; before = dict(jax.config.values); import ro_jax; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not {'qutip', 'dynamiqs', 'matplotlib'} & set(sys.modules); "
        "assert ro_jax.use_cpu_cores(3) == jax.device_count()"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_steady_states_from_the_command_merge(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    jax.devices()
    assert main(["sweep", "steady", "driven_decay", "--over", "key=1,2", "--checkpoint", "-o", "parts"]) == 0
    assert main(["merge", *map(str, tmp_path.glob("parts/*.npz")), "-o", "all.npz"]) == 0
    merged, model = ro.load("all.npz"), ro.models.driven_decay()
    exact = stationary(model.eq, [model.observables["z"]])[0]
    assert abs(merged.expect["z"] - exact) < 4 * merged.stderr["z"] and "burn_in=" in capsys.readouterr().out
    assert main(["steady", "driven_decay", "--key", "3", "--checkpoint", "parts/key=1.ckpt"]) == 2
    assert "differs in key" in capsys.readouterr().err
