import pytest

from ro_jax._numerics.machine.memory import _job_limit, host_memory


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 2**28, "slurm/job/step/memory.max": "max"}),
        ("3:cpu:/a\n2:memory:/job", {"memory/job/memory.limit_in_bytes": 2**28, "memory/memory.limit_in_bytes": 2**62}),
    ],
)
def test_the_limit_of_a_job_counts(line, files, tmp_path):
    assert host_memory(tmp_path) > 2**28
    for name, text in {"../../../proc/self/cgroup": line, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    _job_limit.cache_clear()
    assert host_memory(tmp_path) == 2**28
