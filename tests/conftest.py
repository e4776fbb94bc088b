import gc
import importlib.metadata
import os

import platformdirs

# These are variables of the environment, so that the processes which tests start have them too.
os.environ["RO_JAX_CACHE"] = "off"
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("ro_jax-tests", appauthor=False))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Nothing reads the Python stack that JAX would attach to every operation, at up to a tenth of the time.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# These flags shorten compilations. They are part of the cache's key, so all tests have the same.
# `versions.py` runs without them, as users do. A later XLA may not know them, and would abort.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    )

import jax
import psutil
import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("assertions")
pytest_plugins = ["timing"]

# With cores of its own, a worker's XLA starts no threads that compete with those of the other workers.
if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: workers])
# Tracing makes millions of small objects, and the collector would look at them far too often.
gc.set_threshold(500_000, 100, 100)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def precision_switch(request):
    """JAX's switch is off, as a user finds it, unless a test is marked `x64`."""
    jax.config.update("jax_enable_x64", request.node.get_closest_marker("x64") is not None)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(autouse=True)
def optimisation_switch(request, monkeypatch):
    """Unoptimised code compiles in half the time, and runs up to twenty times slower."""
    is_unoptimised = request.node.get_closest_marker("unoptimised") is not None
    jax.config.update("jax_disable_most_optimizations", is_unoptimised)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", str(is_unoptimised))
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """JAX keeps every program that it has compiled, which over all the slow tests would be more than 10 GB."""
    yield
    if psutil.Process().memory_info().rss > 3 * 2**30:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that grows by one entry for each program that XLA compiles, or loads from the cache."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
