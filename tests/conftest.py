import gc
import importlib.metadata
import os

os.environ["RO_JAX_CACHE"] = "off"
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests spend their time compiling, and XLA's older code generator takes a third less. `make test-plain`, the
# notebooks and `tests/versions.py` use the default one. A later XLA may not know the flag, and would abort.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax
import psutil
import pytest
from hypothesis import HealthCheck, settings

# With cores of its own, a worker's XLA starts no threads that compete with those of the other workers.
if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: workers])
# Tracing makes millions of small objects, and the collector would look at them far too often.
gc.set_threshold(20_000, 20, 20)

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


@pytest.fixture(autouse=True, scope="module")
def bounded_memory():
    """JAX keeps every program that it has compiled, which over all the slow tests would be more than 10 GB."""
    yield
    if psutil.Process().memory_info().rss > 3 * 2**30:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    """A list that grows by one entry for each compilation that XLA makes."""
    seen, active = [], [True]

    def listen(event, duration, **_):
        if active and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    active.clear()
