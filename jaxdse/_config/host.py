"""What this machine lets a process use, found without starting JAX."""

import importlib.metadata
import importlib.util
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_ACCELERATOR_FILES = ("nvidia[0-9]*", "kfd", "dxg", "accel*", "vfio/[0-9]*")


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or fewer if its container's quota is less."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [math.ceil(quota) for group in _control_groups(root) if (quota := _quota(group))]
    return min([visible or 1, *quotas])


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups and of all above them, since each may set a quota."""
    mount = root / "sys/fs/cgroup"
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        lines = []
    for line in ["0::/", "0:cpu:/", *lines]:  # a container may see its own group as the top one
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):  # version 2 names none
            group = Path(path.lstrip("/"))
            yield from (mount / controllers / folder for folder in (group, *group.parents))


def _quota(group: Path) -> float | None:
    """In cores. Version 2 writes "max" where there is none, and version 1 writes -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
        except (OSError, ValueError):
            continue
        return quota / period if quota > 0 and period > 0 else None
    return None


def has_accelerator(root: Path = Path("/")) -> bool:
    """Whether JAX will compute on a GPU or a TPU. Asking would start it, and fix its devices."""
    if platforms := getattr(jax.config, "jax_platforms", None):
        return platforms.split(",")[0].strip() != "cpu"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    has_device = any(any((root / "dev").glob(name)) for name in _ACCELERATOR_FILES)
    return has_device and _has_plugin()


def _has_plugin() -> bool:
    return bool(importlib.metadata.entry_points(group="jax_plugins")) or bool(
        importlib.util.find_spec("libtpu")
    )
