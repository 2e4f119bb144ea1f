import sys

import psutil
import pytest

import torchsim
from torchsim._support import _free_memory
from torchsim._support._free_memory import free_bytes

MB = 2**20
V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "36 32 0:33 {root} {top} rw,relatime - cgroup cgroup rw,memory"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Makes up /proc/self and a cgroup tree."""

    def make(groups, mount, files, root="/"):
        top = tmp_path / "sys"
        (tmp_path / "cgroup").write_text(groups)
        other = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        (tmp_path / "mountinfo").write_text(other + mount.format(root=root, top=top))
        for name, content in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{content}\n")

    monkeypatch.setattr(_free_memory, "_PROC_SELF", tmp_path)
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return make


def test_the_limit_on_a_slurm_job_holds_for_its_tasks_and_cached_files_are_free(system):
    files = {
        "job_7/memory.max": 100 * MB,
        "job_7/memory.current": 90 * MB,
        "job_7/memory.stat": f"anon {60 * MB}\nactive_file {10 * MB}\ninactive_file {20 * MB}",
        "job_7/step_0/memory.max": "max",
    }
    system("0::/job_7/step_0\n", V2, files)
    assert free_bytes() == 40 * MB
    with pytest.raises(MemoryError, match=r"0.0419 GB is free"):
        torchsim.sample_channels(10**5)
    problem = torchsim.Problem(torchsim.Geometry(atoms=(30, 30)), torchsim.sample_channels(1))
    with pytest.raises(MemoryError, match=r"the limit is 0.0419 GB"):
        torchsim.optimize(problem, init="zf")


@pytest.mark.parametrize("root", ["/docker/abc", "/elsewhere"])
def test_a_container_of_version_1_sees_only_its_own_group(system, root):
    files = {
        "memory.limit_in_bytes": 50 * MB,
        "memory.usage_in_bytes": 30 * MB,
        "memory.stat": f"inactive_file {MB}\ntotal_inactive_file {5 * MB}",
    }
    system("5:cpu,cpuacct:/other\n4:memory:/docker/abc\n", V1, files, root)
    assert free_bytes() == 25 * MB


def test_without_limits_the_machines_memory_counts(system):
    machine = pytest.approx(psutil.virtual_memory().available, rel=0.5)
    assert free_bytes() == machine
    system("4:memory:/\n", V1, {"memory.limit_in_bytes": 2**63 - 4096, "memory.usage_in_bytes": 1})
    assert free_bytes() == machine


def test_slurms_grant_counts_without_cgroups(system, monkeypatch):
    grant = psutil.Process().memory_info().rss // MB + 100
    monkeypatch.setenv("SLURM_MEM_PER_CPU", str(grant // 2))
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert free_bytes() == pytest.approx(100 * MB, rel=0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_v_counts(system):
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 200 * MB, before[1]))
    try:
        free = free_bytes()
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert free == pytest.approx(200 * MB, rel=0.1)
