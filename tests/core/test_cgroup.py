"""Limits of control groups, on made-up files."""

import pytest
import torch

from torchda.core import cgroup, memory

V2 = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 24 0:27 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
OLD = "memory.limit_in_bytes"
CASES = {
    "container": ("0::/", V2, {"memory.max": 500}, 500),
    "no limit": ("0::/a", V2, {"a/memory.max": "max"}, None),
    "throttled": ("0::/a", V2, {"a/memory.max": 500, "a/memory.high": 400}, 400),
    "nested": (
        "0::/job/step/task",
        V2,
        {"job/memory.max": 300, "job/step/memory.max": 800, "other/memory.max": 1},
        300,
    ),
    "version 1 beside 2": (
        "5:cpu:/other\n4:memory:/job/step\n0::/",
        f"{V2}\n{V1.format('/')}",
        {f"memory/job/{OLD}": 200, f"memory/job/step/{OLD}": 2**63, f"memory/other/{OLD}": 1},
        200,
    ),
    "part mounted": ("4:memory:/a b/c", V1.format(r"/a\040b"), {f"memory/c/{OLD}": 70}, 70),
    "mounts unknown": ("4:memory:/docker/1", "", {f"memory/{OLD}": 60}, 60),
    "damaged": ("what", "- - -", {"memory.max": ""}, None),
}


@pytest.mark.parametrize(("groups", "mounts", "limits", "right"), CASES.values(), ids=CASES)
def test_the_lowest_limit_above_the_process_counts(groups, mounts, limits, right, tmp_path):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cgroup.memory_limit(tmp_path) == right


def test_other_systems_have_no_limit(tmp_path):
    assert cgroup.memory_limit(tmp_path) is None


def test_work_past_the_limit_is_refused_and_the_limit_is_read_once(monkeypatch):
    monkeypatch.setattr(cgroup, "memory_limit", [2**20].pop)
    memory._host_capacity.cache_clear()
    try:
        memory.require_memory(2**18, torch.device("cpu"), "this", "")
        with pytest.raises(MemoryError):
            memory.require_memory(2**20, torch.device("cpu"), "this", "")
    finally:
        memory._host_capacity.cache_clear()
