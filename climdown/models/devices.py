"""Choosing a device, and what differs on CUDA: precision, pinned copies, and running out of memory."""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch

from climdown.errors import InputError, RunError

T = TypeVar("T")

_CPU_BATCH_BYTES = 96 << 20  # small batches stay in the processor's cache
_bfloat16 = ContextVar("bfloat16", default=False)


def choose_device(name: str, worker: int = 0) -> torch.device:
    """The device for `auto`, `cpu`, `cuda` or `cuda:N`. Without N, workers take the GPUs in turn."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise InputError(f"unknown device {name!r}: use auto, cpu, cuda or cuda:N")
    torch.get_num_threads()  # settles this thread's own count, before `inference` lowers the default in others
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device, count = torch.device(name), torch.cuda.device_count()
    if device.type == "cuda" and (device.index or 0) >= count:
        raise InputError(f"{name} was asked for, but torch finds {count} CUDA devices; use --device cpu")
    return torch.device("cuda", worker % count) if name == "cuda" else device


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


@contextlib.contextmanager
def inference(device: torch.device) -> Iterator[None]:
    """No gradients; on CUDA also a stream of this call's own, so one thread copies while another computes."""
    if threading.current_thread() is not threading.main_thread():
        torch.set_num_threads(1)  # workers already fill the cores, and more threads than cores are many times slower
    with torch.inference_mode(), without_denormals(), contextlib.ExitStack() as stack:
        if device.type == "cuda":
            stream = torch.cuda.Stream(device)
            stream.wait_stream(torch.cuda.default_stream(device))
            stack.enter_context(torch.cuda.stream(stream))
            stack.callback(stream.synchronize)
        yield


def settle(device: torch.device) -> None:
    """Wait for this thread's stream, before tensors that it made are shared with other threads."""
    if device.type == "cuda":
        torch.cuda.current_stream(device).synchronize()


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    tensor = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    return tensor.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else tensor.to(device)


def in_batches(count: int, item_bytes: int, device: torch.device, run: Callable[[slice], T]) -> list[T]:
    """Call `run` on slices of `count` items, sized to the device, and halved when it runs out of memory."""
    room = torch.cuda.mem_get_info(device)[0] // 4 if device.type == "cuda" else _CPU_BATCH_BYTES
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
