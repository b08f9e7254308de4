"""What the job was given: processors, and a place among a cluster's workers."""

from __future__ import annotations

import contextlib
import ctypes
import math
import os
import sys
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def available_cpus(cgroup: Path = _CGROUP) -> int:
    """The least of the affinity mask, the cgroup's quota and SLURM's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    own = ""
    with contextlib.suppress(OSError, IndexError):
        own = Path("/proc/self/cgroup").read_text().split("0::/")[1].strip()
    quotas = [[folder / "cpu.max"] for folder in (cgroup / own, *(cgroup / p for p in Path(own).parents))]
    for files in (*quotas, [cgroup / "cpu/cpu.cfs_quota_us", cgroup / "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = (int(word) for file in files for word in file.read_text().split())
            limits += [math.ceil(quota / period)] if quota > 0 else []
    return max(min(limits), 1)


def tune_process(math_threads: int) -> None:
    """For the command line, before NumPy and torch are imported."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(math_threads)
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(math_threads)
    if sys.platform == "linux":
        # glibc hands large arrays back to the kernel, and faulting them in again is slow.
        with contextlib.suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            trim_threshold, top_pad, mmap_threshold = -1, -2, -3
            mallopt(trim_threshold, 512 << 20)
            mallopt(top_pad, 64 << 20)
            mallopt(mmap_threshold, 32 << 20)


def worker_index() -> int:
    """The number of this process in a local dask cluster, or 0. It picks the worker's GPU."""
    if "distributed" not in sys.modules:
        return 0
    try:
        name = sys.modules["distributed"].get_worker().name
    except ValueError:
        return 0
    return name if isinstance(name, int) else 0
