"""A container's limits count, and not its host's."""

import pytest

from mmvram_bench.timing import allowance, load

VERSIONS = {
    "0::/pod/job": {
        "pod/cpu.max": "250000 100000",
        "pod/memory.max": "4096",
        "pod/memory.current": "1024",
        "pod/job/cpu.max": "max 100000",
        "pod/job/memory.max": "max",
        "pod/job/memory.current": "512",
    },
    "4:cpu,cpuacct:/docker/1f\n3:memory:/docker/1f": {
        "cpu,cpuacct/cpu.cfs_quota_us": "250000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        "cpu,cpuacct/docker/cpu.cfs_quota_us": "-1",
        "cpu,cpuacct/docker/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "4096",
        "memory/memory.usage_in_bytes": "1024",
    },
}


@pytest.fixture
def host(tmp_path, monkeypatch):
    monkeypatch.setattr(allowance, "_GROUPS", tmp_path)
    monkeypatch.setattr(allowance, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(load, "cores", lambda: set(range(192)))
    return tmp_path


@pytest.mark.parametrize("membership", VERSIONS, ids=["version 2", "version 1"])
def test_the_tightest_limit_counts(host, membership):
    for name, text in (VERSIONS[membership] | {"membership": membership}).items():
        (host / name).parent.mkdir(parents=True, exist_ok=True)
        (host / name).write_text(text + "\n")
    assert (allowance.cores(), allowance.memory_bytes(), allowance.free_bytes()) == (3, 4096, 3072)


def test_without_limits_it_is_the_hosts(host):
    assert allowance.cores() == 192
    assert allowance.memory_bytes() >= allowance.free_bytes() > 4096
