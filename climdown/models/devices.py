"""Choosing a device, and what differs on CUDA: precision, streams, pinned copies, and running out of memory."""

from __future__ import annotations

import contextlib
import itertools
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from climdown.errors import InputError, RunError

P = ParamSpec("P")
T = TypeVar("T")

THREADS_PER_GPU = 3  # one computes while the others copy in and out
_CPU_BATCH_BYTES = 96 << 20  # small batches stay in the processor's cache
_log = logging.getLogger(__name__)
_bfloat16 = ContextVar("bfloat16", default=False)


def choose_device(name: str, worker: int = 0) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `cuda:N`. Without N, workers take the usable GPUs in turn."""
    check_device_name(name)
    torch.get_num_threads()  # settles this thread's own count, before `inference` lowers the default in others
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    count = torch.cuda.device_count()
    wanted = [index for index in range(count) if ":" not in name or index == int(name[5:])]
    if not wanted:
        raise InputError(f"{name} was asked for, but torch finds {count} CUDA devices; use --device cpu")
    if usable := [index for index in wanted if _has_kernels(index)]:
        return torch.device("cuda", usable[worker % len(usable)])
    major, minor = torch.cuda.get_device_capability(wanted[0])
    why = f"this build of torch has no kernels for the {torch.cuda.get_device_name(wanted[0])} (sm_{major}{minor})"
    if name != "auto":
        raise InputError(f"{why}; install one that has, or use --device cpu")
    _warn_once(f"{why}, so the CPU is used")
    return torch.device("cpu")


def check_device_name(name: str) -> None:
    """Refuse what is no device on any machine."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", name):
        raise InputError(f"unknown device {name!r}: use auto, cpu, cuda or cuda:N")


def _has_kernels(index: int) -> bool:
    """Machine code (sm_86) serves later GPUs of its generation, and PTX (compute_86) all later ones."""
    built = [m for arch in torch.cuda.get_arch_list() if (m := re.fullmatch(r"(sm|compute)_(\d+)(\d)([af]?)", arch))]
    own = tuple(torch.cuda.get_device_capability(index))

    def serves(form: str, major: str, minor: str, suffix: str) -> bool:
        code = int(major), int(minor)
        if suffix == "a":  # for that one model
            return own == code
        return own >= code and (own[0] == code[0] or (form == "compute" and not suffix))

    return not built or any(serves(*match.groups()) for match in built)  # ROCm names its own otherwise


@lru_cache
def _warn_once(message: str) -> None:
    _log.warning("%s", message)


def mixed_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Half precision for the layers within: on CUDA, and on a CPU within `allowing_bfloat16`."""
    if device.type == "cuda":
        return torch.autocast("cuda", torch.float16)
    return torch.autocast("cpu", torch.bfloat16) if _bfloat16.get() else contextlib.nullcontext()


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Undo `mixed_precision` for the layers within."""
    reduced = device.type == "cuda" or _bfloat16.get()
    return torch.autocast(device.type, enabled=False) if reduced else contextlib.nullcontext()


@contextlib.contextmanager
def allowing_bfloat16(allowed: bool) -> Iterator[None]:
    """For training. Results stay in float32, since bfloat16's rounding would set kelvin and Celsius apart."""
    token = _bfloat16.set(allowed)
    try:
        yield
    finally:
        _bfloat16.reset(token)


@contextlib.contextmanager
def without_denormals() -> Iterator[None]:
    """In this thread. Arithmetic on numbers below 1e-38 costs a quarter of a run, and more of a training step."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


class _Thread(threading.local):
    """A thread's stream on each GPU with its lock, and the constants that its unfinished kernels may still read."""

    def __init__(self) -> None:
        self.streams: dict[torch.device, tuple[torch.cuda.Stream, threading.RLock]] = {}
        self.in_use: list[object] | None = None


class _Gpus:
    """What the threads of a process share: a few streams on each GPU, and the switches of TF32."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._streams: dict[torch.device, Iterator[tuple[torch.cuda.Stream, threading.RLock]]] = {}
        self._users = 0
        self._before: list[tuple[Any, str, object]] = []

    def next_stream(self, device: torch.device) -> tuple[torch.cuda.Stream, threading.RLock]:
        """Streams are never made anew: each keeps memory of its own, and a cuBLAS workspace for each of its threads."""
        with self._lock:
            if device not in self._streams:
                streams = [(torch.cuda.Stream(device), threading.RLock()) for _ in range(THREADS_PER_GPU)]
                self._streams[device] = itertools.cycle(streams)
            return next(self._streams[device])

    @contextlib.contextmanager
    def without_tf32(self) -> Iterator[None]:
        """TF32 keeps ten bits, too few to conserve. Its switches are the process's, so the last thread resets them."""
        with self._lock:
            if not self._users:
                self._before = _tf32_switches()
                for switch, name, _ in self._before:
                    setattr(switch, name, False if name == "allow_tf32" else "ieee")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                for setting in () if self._users else self._before:
                    setattr(*setting)


def _tf32_switches() -> list[tuple[Any, str, object]]:
    """Each with its name and value. torch has an old and a new set and refuses a mix, so these are the ones in use."""
    backends: Any = torch.backends
    matmul, cudnn = backends.cuda.matmul, backends.cudnn
    try:
        return [(switch, "allow_tf32", switch.allow_tf32) for switch in (matmul, cudnn)]
    except (RuntimeError, AttributeError):
        return [(switch, "fp32_precision", switch.fp32_precision) for switch in (matmul, cudnn.conv, cudnn.rnn)]


_thread, _gpus = _Thread(), _Gpus()


@contextlib.contextmanager
def inference(device: torch.device) -> Iterator[None]:
    """No gradients. On CUDA also true float32 and this thread's stream, for which it may have to wait its turn."""
    if threading.current_thread() is not threading.main_thread():
        torch.set_num_threads(1)  # workers already fill the cores, and more threads than cores are many times slower
    on_gpu = device.type == "cuda"
    with torch.inference_mode(), without_denormals(), _on_stream(device) if on_gpu else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def _on_stream(device: torch.device) -> Iterator[None]:
    if device not in _thread.streams:
        _thread.streams[device] = _gpus.next_stream(device)
    stream, turn = _thread.streams[device]
    with turn, _gpus.without_tf32(), torch.cuda.stream(stream):
        stream.wait_stream(torch.cuda.default_stream(device))
        outer, _thread.in_use = _thread.in_use, []
        try:
            yield
        finally:
            stream.synchronize()
            _thread.in_use = outer


def constant(build: Callable[P, T]) -> Callable[P, T]:
    """Cache tensors that depend on sizes and a device alone, in a form that serves training and other streams too.

    They are finished before they are shared, and outlive their place in the cache while a stream may read them.
    """

    @lru_cache(maxsize=256)
    def built(*args: Any, **kwargs: Any) -> T:
        with torch.inference_mode(False):
            value = build(*args, **kwargs)
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, torch.device):
                settle(argument)
        return value

    @wraps(build)
    def cached(*args: P.args, **kwargs: P.kwargs) -> T:
        value = built(*args, **kwargs)  # type: ignore[arg-type]
        if _thread.in_use is not None:
            _thread.in_use.append(value)
        return value

    return cached


def settle(device: torch.device) -> None:
    """Wait for this thread's stream, before tensors that it made are shared with other threads."""
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """The array as a tensor there; to a GPU through pinned memory, without waiting."""
    tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def in_batches(count: int, item_bytes: int, device: torch.device, run: Callable[[slice], T]) -> list[T]:
    """Call `run` on slices of `count` items, sized to the device, and halved when it runs out of memory."""
    room = torch.cuda.mem_get_info(device)[0] // (THREADS_PER_GPU + 1) if device.type == "cuda" else _CPU_BATCH_BYTES
    size, start, results = min(max(room // item_bytes, 1), count), 0, []
    while start < count:
        try:
            results.append(run(slice(start, min(start + size, count))))
            start += size
        except torch.OutOfMemoryError:
            if size == 1:
                raise RunError(f"{device} has too little memory for one tile; use --device cpu") from None
            size //= 2
    return results
