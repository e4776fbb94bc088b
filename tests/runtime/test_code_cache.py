"""Compiled code between real processes, each with a home of its own."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys, warnings
import jax
import numpy as np
import ro_jax as ro

warnings.simplefilter("error", ro.AccuracyWarning)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
rate = float(sys.argv[1])
eq, ts = ro.MasterEquation(None, [(np.eye(2, k=-1), rate)]), np.linspace(0, 1, int(10 * rate))
run = ro.unravel(eq, [1, 0], ts, observables=[np.diag([1, 0])], ntraj=int(20_000 * rate))
asked, hits = events.count("compile_requests_use_cache"), events.count("cache_hits")
print(json.dumps([float(run.expect[0, -1]), float(run.stderr[0, -1]), asked - hits, hits]))
"""


def start(home, rate=1.0, before="", **variables):
    ours = ("RO_JAX_CACHE", "XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment |= {"HOME": str(home)} | variables
    command = [sys.executable, "-c", before + SCRIPT, str(rate)]
    return rate, subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(started):
    """The programs that were compiled, and those that were loaded."""
    rate, process = started
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    mean, error, compiled, loaded = json.loads(output)
    assert abs(mean - np.exp(-rate)) < 4 * error
    return compiled, loaded


def entries(home):
    return list(home.rglob("compiled-*/*-cache"))


@pytest.mark.unoptimised
def test_a_second_process_with_other_numbers_compiles_nothing_unless_others_can_write_the_folder(tmp_path):
    assert all(compiled + loaded for compiled, loaded in map(finish, [start(tmp_path), start(tmp_path)]))
    compiled, loaded = finish(start(tmp_path, rate=2.0, before="import jax; jax.numpy.sin(1.0)"))
    assert loaded and not compiled
    folder = entries(tmp_path)[0].parent
    assert folder.stat().st_mode & 0o077 == 0
    folder.chmod(0o777)
    assert not finish(start(tmp_path))[1]
    assert folder.stat().st_mode & 0o077 == 0 and finish(start(tmp_path))[1]


@pytest.mark.unoptimised
def test_a_folder_that_is_deleted_during_a_run_goes_on_working(tmp_path):
    deleting = """
import os, shutil, jax
os.umask(0o002)
folder = os.environ["HOME"] + "/.cache"
jax.monitoring.register_event_listener(lambda *_, **__: shutil.rmtree(folder, ignore_errors=True))
"""
    finish(start(tmp_path, before=deleting))
    finish(start(tmp_path))
    assert finish(start(tmp_path))[0] == 0


@pytest.mark.unoptimised
def test_a_call_leaves_jax_as_it_found_it(tmp_path):
    """The user's own programs stay out of our folder, and go into one that they set later."""
    script = """
import os, pathlib, jax, jax.numpy as jnp, numpy as np, ro_jax as ro

def after_a_change_in_place():
    weights = np.ones(3)
    first = jax.jit(lambda x: x * weights)
    first(1.0)
    weights[0] = 5
    return float(jnp.sum(weights)), float((weights * jnp.ones(3)).sum()), jnp.asarray(weights > 1).sum().item()

after_a_change_in_place()  # The first call of `jnp.sum` converts its argument in another way.
home, settings, before = pathlib.Path.home(), dict(jax.config.values), after_a_change_in_place()
ro.unravel(ro.MasterEquation(None, [(np.eye(2, k=-1), 1.0)]), [1, 0], [0, 1], ntraj=100)
assert dict(jax.config.values) == settings and after_a_change_in_place() == before
ours = sorted(home.rglob("*-cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_compilation_cache_dir", str(home / "own"))
jax.jit(jnp.sin)(1.0)
assert ours and sorted((home / ".cache").rglob("*-cache")) == ours and list((home / "own").iterdir())
raise SystemExit
"""
    assert start(tmp_path, before=script)[1].wait(300) == 0


@pytest.mark.unoptimised
def test_the_folder_keeps_to_its_size(tmp_path):
    finish(start(tmp_path))
    limit = sum(file.stat().st_size for file in entries(tmp_path)) * 3 // 2
    finish(start(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE=str(limit), XLA_FLAGS="--xla_cpu_enable_fast_min_max=false"))
    assert 0 < sum(file.stat().st_size for file in entries(tmp_path)) <= limit


@pytest.mark.unoptimised
@pytest.mark.parametrize("variables", [{"RO_JAX_CACHE": "off"}, {"JAX_ENABLE_COMPILATION_CACHE": "false"}])
def test_it_can_be_turned_off(tmp_path, variables):
    finish(start(tmp_path, **variables))
    assert not entries(tmp_path)


@pytest.mark.unoptimised
def test_a_folder_that_the_user_gives_jax_wins(tmp_path):
    own = tmp_path / "own"
    finish(start(tmp_path, JAX_COMPILATION_CACHE_DIR=str(own), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0"))
    assert list(own.iterdir()) and not entries(tmp_path)


@pytest.mark.unoptimised
def test_a_missing_home_is_not_made(tmp_path):
    finish(start(tmp_path / "missing"))
    assert not list(tmp_path.iterdir())


@pytest.mark.unoptimised
def test_a_full_disk_or_a_damaged_entry_costs_only_a_compilation(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    finish(start(tmp_path, before=full, PYTHONDONTWRITEBYTECODE="1"))
    assert entries(tmp_path) and finish(start(tmp_path))[0]
