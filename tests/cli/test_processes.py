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
from helpers import stationary

import ro_jax as ro
from ro_jax.cli import benchmark, main

PROBLEM = """
import numpy as np
import ro_jax as ro

def model(rate=1.0):
    eq = ro.MasterEquation(None, [([[0, 0], [1, 0]], rate)])
    return ro.models.Model(eq, [1, 0], np.linspace(0, 1, 4), [np.diag([1, 0])])
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The processes share their compilations."""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    return os.environ | cache


def start(environment, *words):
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
def test_a_killed_sampling_run_resumes_to_the_same_result(environment, tmp_path):
    job, checkpoint = ["run", "eternal", "--ntraj", "1e6", "--dt", "0.008", "--cores", "2"], tmp_path / "state"
    resumable = [*job, "--checkpoint", checkpoint, "-o", tmp_path / "resumed"]
    output, errors = finish(start(environment, *job, "-o", tmp_path / "twin"))
    assert "status=ok, ntraj=1000000" in output and errors == ""
    assert interrupt(start(environment, *resumable), checkpoint, signal.SIGTERM).count("\n") == 1
    interrupt(start(environment, *resumable), checkpoint, signal.SIGKILL)
    assert 0 < np.load(checkpoint)["state.0"] < 1e6
    finish(start(environment, *resumable))
    np.testing.assert_equal(*(jax.tree.leaves(ro.load(tmp_path / name)) for name in ("resumed", "twin")))


@pytest.mark.slow
def test_a_killed_learning_run_resumes_to_the_same_result(environment, tmp_path):
    job, checkpoint = (
        ["learn", "phase_covariant", "--set", "kappa=7", "--steps", "120", "--cores", "2"],
        tmp_path / "state",
    )
    resumable = [*job, "--checkpoint", checkpoint, "-o", tmp_path / "resumed"]
    interrupt(start(environment, *resumable), checkpoint, signal.SIGKILL)
    assert 0 < np.load(checkpoint)["state.0"] < 120
    finish(start(environment, *resumable))
    finish(start(environment, *job, "-o", tmp_path / "twin"))
    resumed, twin = ro.load(tmp_path / "resumed"), ro.load(tmp_path / "twin")
    np.testing.assert_equal(
        *((fit.history, fit.after, list(map(np.asarray, jax.tree.leaves(fit.phi)))) for fit in (resumed, twin))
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
            np.testing.assert_allclose([shared._expect, shared._stderr], [alone._expect, alone._stderr], atol=1e-11)
    finally:
        for host in hosts:
            host.kill()


@contextlib.contextmanager
def slurm_tasks(environment, *words):
    """Two processes on loopback, with the variables that `srun` would set."""
    port = free_port()
    job = without_proxies(environment) | {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
        "JAX_COORDINATOR_PORT": port,
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }
    tasks = [start(job | {"SLURM_PROCID": str(i)}, *words, "--distributed") for i in range(2)]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.kill()


@pytest.mark.slow
def test_learning_on_two_hosts_survives_sigterm_and_equals_learning_on_one(environment, tmp_path):
    job, checkpoint = ["learn", "phase_covariant", "--steps", "60", "--cores", "1"], tmp_path / "state"
    shared = [*job, "--checkpoint", checkpoint, "-o", tmp_path / "shared"]
    with slurm_tasks(environment, *shared) as tasks:
        wait_for_write(tasks[0], checkpoint)
        for task in tasks:
            task.terminate()
        assert any("to resume" in line for line in tasks[0].stderr)
    assert 0 < np.load(checkpoint)["state.0"] < 60
    with slurm_tasks(environment, *shared) as tasks:
        assert ["Fit(" in finish(task)[0] for task in tasks] == [True, False]
    # Two devices here too: training amplifies the rounding of a sum taken in another order.
    finish(start(environment, *job[:-1], "2", "-o", tmp_path / "alone"))
    two, one = ro.load(tmp_path / "shared"), ro.load(tmp_path / "alone")
    np.testing.assert_allclose([*two.history, two.before, two.after], [*one.history, one.before, one.after], atol=1e-8)
    finish(start(environment, *job, "-o", tmp_path / "single"))
    np.testing.assert_allclose(two.history[:20], ro.load(tmp_path / "single").history[:20], atol=1e-8)


@pytest.mark.slow
def test_the_slurm_script_of_the_manual_checkpoints_and_requeues(environment, tmp_path):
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
    variables = environment | {"SLURM_JOB_ID": "7", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    job = subprocess.Popen(["bash", "-c", script], cwd=tmp_path, env=variables, stderr=subprocess.PIPE, text=True)
    try:
        wait_for_write(job, tmp_path / "run.ckpt")
    finally:
        job.send_signal(signal.SIGUSR1)
    assert "to resume" in job.communicate(timeout=120)[1]
    assert (tmp_path / "asked").read_text() == "requeue 7\n" and np.load(tmp_path / "run.ckpt")["state.0"] > 0


def test_the_benchmark_reports_a_speed_and_notices_a_wrong_answer(monkeypatch, capsys):
    jax.devices()
    assert main(["benchmark", "qubit", "--seconds", "0.3"]) == 0
    assert "| qubit | 1 × cpu | double | 200 |" in capsys.readouterr().out
    monkeypatch.setitem(benchmark.CASES, "qubit", benchmark.CASES["qubit"]._replace(exact=ro.models.driven_decay))
    assert main(["benchmark", "qubit", "--seconds", "0.3"]) == 1
    assert "WRONG" in capsys.readouterr().out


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
import os, pathlib, traceback
import ro_jax as ro

def model(kappa):
    # A process that joins late also makes the models of finished points, to compare them.
    if any(frame.name == "settled" for frame in traceback.extract_stack()):
        with open(pathlib.Path(__file__).with_name(f"{os.getpid()}.log"), "a") as log:
            print(kappa, file=log)
    return ro.models.phase_covariant(kappa)
"""


@pytest.mark.slow
def test_two_processes_share_a_sweep_and_one_is_killed_and_restarted(environment, tmp_path):
    (tmp_path / "mine.py").write_text(LOGGED)
    job = ["sweep", "run", tmp_path / "mine.py", "--over", "kappa=0.1:0.6:6", "--ntraj", "6e5", "--dt", "0.03"]
    job += ["--cores", "1", "-o"]
    shared = tmp_path / "shared"
    victim = start(environment, *job, shared)
    wait_for_write(victim, shared / "kappa=0.1.ckpt")
    other = start(environment, *job, shared)
    victim.send_signal(signal.SIGSTOP)
    wait_for_write(other, shared / "kappa=0.2.ckpt")
    assert [point.status for point in ro.load(shared).points[:3]] == ["running", "running", "missing"]
    victim.kill()
    finish(victim, -signal.SIGKILL)
    assert ro.load(shared).points[0].status == "missing" and 0 < np.load(shared / "kappa=0.1.ckpt")["state.0"] < 6e5
    again = start(environment, *job, shared)
    finish(again), finish(other)
    begun = [(tmp_path / f"{process.pid}.log").read_text().split() for process in (again, other)]
    assert all(begun) and sorted(map(float, sum(begun, []))) == pytest.approx(np.linspace(0.1, 0.6, 6))
    finish(start(environment, *job, tmp_path / "alone"))
    assert ro.load(shared).to_xarray().equals(ro.load(tmp_path / "alone").to_xarray())
    assert not list(shared.glob("*.ckpt"))


@pytest.mark.slow
def test_the_hosts_of_a_distributed_job_run_each_point_together(environment, tmp_path):
    job = ["sweep", "run", "eternal", "--over", "key=1,2", "--cores", "1", "-o", tmp_path]
    with slurm_tasks(environment, *job) as tasks:
        assert ["2 done" in finish(task)[0] for task in tasks] == [True, False]


@pytest.mark.slow
def test_the_witness_tells_its_verdict_by_the_exit_code(environment):
    assert finish(start(environment, "witness", "overshoot"), 3)[0].startswith("unphysical")
    assert finish(start(environment, "witness", "eternal"))[0].startswith("physical")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", pytest.param("ascii", marks=pytest.mark.slow)])
def test_the_command_writes_to_a_terminal_without_greek(environment, encoding):
    narrow = environment | {"PYTHONIOENCODING": encoding}
    assert "Phi" in finish(start(narrow, "run", "--help"))[0]
    assert "Phi" in finish(start(narrow, "run", "eternal", "--phi", "missing"), 2)[1]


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
