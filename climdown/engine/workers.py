"""The processors that a job was given, and calling one function on many items: on threads, or on a dask cluster."""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import logging
import math
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from climdown.errors import InputError, RunError

_CGROUP = Path("/sys/fs/cgroup")
_elsewhere = ContextVar("elsewhere", default=False)
_ended: ContextVar[threading.Event | None] = ContextVar("ended", default=None)
_seating = threading.Lock()
T = TypeVar("T")
R = TypeVar("R")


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


def give_up_if_ended() -> None:
    """Between the parts of a long item, so that Ctrl-C or another thread's error need not wait for all of them."""
    if (ended := _ended.get()) and ended.is_set():
        raise CancelledError


def worker_index() -> int:
    """The number of this process among the dask workers on its machine, or 0. It picks the worker's GPU."""
    if "distributed" not in sys.modules:
        return 0
    try:
        worker = sys.modules["distributed"].get_worker()
    except ValueError:
        return 0
    if "dask_cuda" in sys.modules:  # which puts each worker's own GPU first
        return 0
    if isinstance(worker.name, int):
        return worker.name
    with _seating:
        return _take_seat(Path(worker.local_directory).parent, worker.id)


@cache
def _take_seat(folder: Path, worker: str) -> int:
    """The least number that no other living worker of this machine holds a lock on. It is held until the end."""
    with contextlib.suppress(OSError, ImportError):  # no locks here
        import fcntl

        for number in itertools.count():
            file = os.open(folder / f"climdown-{platform.node()}-{number}.seat", os.O_CREAT | os.O_RDWR, 0o600)
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return number
            except BlockingIOError:
                os.close(file)
    return 0


def require_device(name: str) -> None:
    """Refuse a `--device` that cannot be had. On a cluster elsewhere that is for each worker to tell."""
    from climdown.models.devices import check_device_name, choose_device

    if _elsewhere.get() or _has_remote_client():
        check_device_name(name)
    else:
        choose_device(name)


def _has_remote_client() -> bool:
    """Whether dask arrays would be computed on a cluster that this process did not start on its own machine."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed is not None and not isinstance(
            distributed.default_client().cluster, distributed.LocalCluster
        )
    except ValueError:
        return False


@dataclass(frozen=True)
class Engine:
    """`scheduler` is an address or a scheduler file; `workers` starts a local cluster instead."""

    threads: int | None = None
    workers: int | None = None
    scheduler: str | None = None

    @cached_property
    def width(self) -> int:
        """How many items are in work at once on this machine."""
        return max(self.threads or available_cpus(), self.workers or 1)

    @contextlib.contextmanager
    def planning(self) -> Iterator[None]:
        """For making the plans that this engine will run: with a scheduler, this machine need have no GPU."""
        token = _elsewhere.set(self.scheduler is not None)
        try:
            yield
        finally:
            _elsewhere.reset(token)

    def map(self, function: Callable[[T], R], items: Iterable[T], together: int = 1) -> Generator[R, None, None]:
        """Results as they come. Only a few items are handed out ahead, so memory does not grow with the job.

        On a cluster, runs of `together` items go to one process, where they can share what it keeps.
        """
        if self.workers and self.scheduler:
            raise InputError("--workers starts a cluster and --scheduler joins one; give only one of them")
        if self.workers or self.scheduler:
            return self._on_cluster(function, iter(items), together)
        return self._on_threads(function, iter(items))

    def _on_threads(self, function: Callable[[T], R], items: Iterator[T]) -> Generator[R, None, None]:
        ended = threading.Event()
        pool = ThreadPoolExecutor(self.width, initializer=_ended.set, initargs=(ended,))
        try:
            running = {pool.submit(function, item) for item in itertools.islice(items, 2 * self.width)}
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                running |= {pool.submit(function, item) for item in itertools.islice(items, len(done))}
                yield from (future.result() for future in done)
        finally:
            ended.set()
            pool.shutdown(cancel_futures=True)

    def _on_cluster(self, function: Callable[[T], R], items: Iterator[T], together: int) -> Generator[R, None, None]:
        import distributed

        with ExitStack() as stack:
            client = self._connect(stack)
            # A task and not scattered data, so that it is made again when its worker dies.
            shared = client.submit(pickle.loads, pickle.dumps(function), pure=False)
            running = distributed.as_completed(loop=client.loop)
            runs = iter(lambda: list(itertools.islice(items, together)), [])

            def top_up() -> None:
                wanted = 3 * max(sum(client.nthreads().values()), self.width) - running.count()
                for run in itertools.islice(runs, max(wanted, 0)):
                    running.add(client.submit(_call, shared, run, pure=False))

            top_up()
            try:
                for future in running:
                    yield from future.result()
                    top_up()
            except distributed.KilledWorker:
                raise RunError("workers keep dying on one chunk; give them more memory (see --dry-run)") from None

    def _connect(self, stack: ExitStack) -> Any:
        import distributed

        if self.workers:
            try:
                cluster = distributed.LocalCluster(
                    n_workers=self.workers,
                    threads_per_worker=self.width // self.workers,
                    dashboard_address=None,
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
                return stack.enter_context(distributed.Client(stack.enter_context(cluster), set_as_default=False))
            except (RuntimeError, OSError) as error:
                cause = error.__cause__ or error
                raise RunError(f"a worker died while starting ({cause}); use fewer --workers, or --threads") from None
        address = str(self.scheduler)
        if ":" not in address and not Path(address).is_file():
            raise InputError(f"--scheduler {address} is neither an address like tcp://host:8786 nor a scheduler file")
        where = {"scheduler_file" if Path(address).is_file() else "address": address}
        try:
            return stack.enter_context(distributed.Client(**where, timeout=15, set_as_default=False))
        except (OSError, ValueError):
            raise InputError(
                f"no dask scheduler answers at {address}; check the address, or leave --scheduler out"
            ) from None


def _call(function: Callable[[T], R], items: list[T]) -> list[R]:
    return [function(item) for item in items]
