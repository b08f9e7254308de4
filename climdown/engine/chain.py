"""Steps one after another, with no file between them: each reads the chunks of the one before as it needs them."""

from __future__ import annotations

import itertools
import logging
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from climdown.arrays import Index, Region, assemble, derived, overlapped
from climdown.dataset import Described, Selection
from climdown.engine.guard import guarded
from climdown.engine.plan import Plan, Step
from climdown.folders import scratch_folder
from climdown.variables.quantity import of_space

_log = logging.getLogger(__name__)
_Key = tuple[int, ...]  # the number of a producer, and then a chunk's along each dimension
_ROOM = 256 << 20  # bytes of one step's chunks that are held in memory for the next


def plan_chain(steps: Sequence[Step], data: Described, command: str = "", selections: Sequence[Selection] = ()) -> Plan:
    """The plan of the last step. Filling it computes those chunks of the earlier ones that it needs, about once.

    `selections`, if given, cuts the input of each step after the first.
    """
    plan = guarded(steps[0].plan(data), data)
    for step, selection in itertools.zip_longest(steps[1:], selections, fillvalue=Selection()):
        assert isinstance(step, Step) and isinstance(selection, Selection)
        chunks, earlier = Chunks(plan), plan
        fields = data.with_stations().fields
        names = [name for name in fields if name in plan.chunks]
        # These two state in their output what each value covers, so the user's words about time have been spent.
        kept = of_space if plan.operation in ("downscale", "interpolate") else list
        kinds = {name: own for name, words in data.selection.kinds.items() if name in names and (own := kept(words))}
        known = {name: fields[name].quantity for name in names}
        data = Described(chunks.dataset(command), replace(selection, kinds={**kinds, **selection.kinds}), known)
        plan = guarded(step.plan(data), data)
        chunks.serve(plan)
        plan = replace(
            plan,
            memory=plan.memory + earlier.memory,
            kept=plan.kept + earlier.kept + min(_ROOM, earlier.template.nbytes),
            earlier=(*earlier.earlier, earlier),
            given=data,
        )
    return plan


class Chunks:
    """A plan's output, computed chunk by chunk as it is read. Its memory is empty when it arrives in another process.

    The chunks read last stay in memory. Where the reader needs more at once than fit, as when maps are made of
    series, all wait in temporary files in `folder` instead, which the processes of one machine share.
    """

    def __init__(self, plan: Plan, folder: Path | None = None) -> None:
        self.plan, self.folder = plan, folder if folder is None or folder.is_dir() else scratch_folder()
        self._held: OrderedDict[_Key, Mapping[str, np.ndarray]] = OrderedDict()
        self._making: dict[_Key, threading.Lock] = {}
        self._lock, self._bytes = threading.Lock(), 0

    def __reduce__(self) -> tuple[type, tuple[Plan, Path | None]]:
        return type(self), (self.plan, self.folder)

    def dataset(self, command: str) -> xr.Dataset:
        """As `io.reading` would give it from a file."""
        ds = self.plan.described(command)
        made = {
            name: derived(ds.variables[name], partial(self._read, number, name))
            for number, producer in enumerate(self.plan.producers)
            for name in producer.names
        }
        return ds.assign(made)

    def serve(self, reader: Plan) -> None:
        """Prepare for the reads of that plan, judging by the middle chunk of each of its producers."""
        for producer in reader.producers:
            shape = reader.template.variables[producer.names[0]].shape
            starts = [size // step // 2 * step for size, step in zip(shape, producer.chunks, strict=True)]
            middle = tuple(
                slice(i, min(i + step, size)) for i, step, size in zip(starts, producer.chunks, shape, strict=True)
            )
            needs = producer.needs(middle) if producer.needs else {n: {} for n in producer.names}
            needed = 0
            for name in needs.keys() & self.plan.chunks.keys():
                variable, chunks = self.plan.template.variables[name], self.plan.chunks[name]
                region = tuple(needs[name].get(dim, slice(None)) for dim in variable.dims)
                needed += len(overlapped(self._cuts(name), region)) * math.prod(chunks) * variable.dtype.itemsize
            # A band of tiles, or several threads, need a few times what one chunk does.
            if 4 * needed > _ROOM and self.folder is None:
                self.folder = scratch_folder()

    def _cuts(self, name: str) -> list[np.ndarray]:
        shape, chunks = self.plan.template.variables[name].shape, self.plan.chunks[name]
        return [np.r_[0:size:step, size] for size, step in zip(shape, chunks, strict=True)]

    def _read(self, number: int, name: str, region: Region) -> np.ndarray:
        producer, cuts = self.plan.producers[number], self._cuts(name)
        axes = producer.part(name, tuple(range(len(producer.chunks))))

        def key(index: Index) -> _Key:
            along = dict(zip(axes, index, strict=True))
            return number, *(along.get(axis, 0) for axis in range(len(producer.chunks)))

        # First those that nobody is making, so that threads which need the same chunks share the work.
        indices = overlapped(cuts, region)
        found = {index: self._chunk(key(index), name, wait=False) for index in indices if self.folder is None}
        for index in indices if self.folder else ():
            self._chunk(key(index), name, wait=False)

        def chunk(index: Index) -> np.ndarray:
            values = found.get(index)
            values = self._chunk(key(index), name, wait=True) if values is None else values
            assert values is not None
            return values

        return assemble(cuts, region, chunk, self.plan.template.variables[name].dtype)

    def _chunk(self, key: _Key, name: str, wait: bool) -> np.ndarray | None:
        """None if another thread or process is making it, and `wait` is false."""
        if self.folder and (file := self._file(key, name)).exists():
            return np.load(file, mmap_mode="r") if wait else None
        with self._claim(key, wait) as claimed:
            if not claimed:
                return None
            return self._from_file(key, name) if self.folder else self._from_memory(key)[name]

    @contextmanager
    def _claim(self, key: _Key, wait: bool) -> Iterator[bool]:
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with ExitStack() as stack:
            if claimed := making.acquire(wait):
                stack.callback(making.release)
            if claimed and self.folder:
                try:
                    stack.enter_context(FileLock(self.folder / f"{key}.lock", timeout=-1 if wait else 0))
                except Timeout:
                    claimed = False
            yield claimed

    def _from_memory(self, key: _Key) -> Mapping[str, np.ndarray]:
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key]
        values = self._compute(key)
        with self._lock:
            self._held[key] = values
            self._bytes += sum(array.nbytes for array in values.values())
            while self._bytes > _ROOM and len(self._held) > 1:
                self._bytes -= sum(array.nbytes for array in self._held.popitem(last=False)[1].values())
        return values

    def _from_file(self, key: _Key, name: str) -> np.ndarray:
        if not self._file(key, name).exists():
            for own, array in self._compute(key).items():
                draft = self._file(key, own).with_suffix(f".{os.getpid()}.npy")
                np.save(draft, array)
                draft.replace(self._file(key, own))
        return np.load(self._file(key, name), mmap_mode="r")

    def _file(self, key: _Key, name: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{key}-{self.plan.producers[key[0]].names.index(name)}.npy"

    def _compute(self, key: _Key) -> Mapping[str, np.ndarray]:
        producer = self.plan.producers[key[0]]
        sizes = zip(key[1:], producer.chunks, self.plan.template.variables[producer.names[0]].shape, strict=True)
        block = producer.compute(tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in sizes))
        for message in block.warnings:
            _log.warning("%s", message)
        return block.values
