"""Steps one after another, with no file between them: each reads the chunks of the one before as it needs them."""

from __future__ import annotations

import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import Index, Region, assemble, derived, overlapped
from climdown.dataset import Described, Selection
from climdown.engine.plan import Plan, Producer, Step
from climdown.folders import scratch_folder

_ROOM = 256 << 20  # bytes of one step's chunks that are held in memory for the next


def plan_chain(steps: Sequence[Step], data: Described, command: str = "") -> Plan:
    """The plan of the last step. Filling it computes those chunks of the earlier ones that it needs, about once."""
    plan = steps[0].plan(data)
    for step in steps[1:]:
        chunks = Chunks(plan)
        names = [name for name in data.fields if name in plan.chunks]
        kinds = {name: words for name, words in data.selection.kinds.items() if name in names}
        data = Described(chunks.dataset(command), Selection(kinds=kinds), {n: data.fields[n].quantity for n in names})
        earlier, plan = plan, step.plan(data)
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
    """A plan's output, computed chunk by chunk as it is read. It is empty when it arrives in another process.

    The chunks read last stay in memory. Where the reader needs more at once than fit, as when maps are made of
    series, the others wait in temporary files.
    """

    def __init__(self, plan: Plan, spills: bool = False) -> None:
        self.plan, self.spills = plan, spills
        self._held: OrderedDict[tuple[int, Index], Mapping[str, np.ndarray]] = OrderedDict()
        self._spilled: set[tuple[int, Index]] = set()
        self._making: dict[tuple[int, Index], threading.Lock] = {}
        self._lock, self._bytes = threading.Lock(), 0

    def __reduce__(self) -> tuple[type, tuple[Plan, bool]]:
        return type(self), (self.plan, self.spills)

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
            self.spills |= 4 * needed > _ROOM

    def _cuts(self, name: str) -> list[np.ndarray]:
        shape, chunks = self.plan.template.variables[name].shape, self._chunks[name]
        return [np.r_[0:size:step, size] for size, step in zip(shape, chunks, strict=True)]

    @cached_property
    def _chunks(self) -> dict[str, tuple[int, ...]]:
        return self.plan.chunks

    @cached_property
    def _folder(self) -> Path:
        return scratch_folder()

    def _read(self, number: int, name: str, key: Region) -> np.ndarray:
        producer, dtype = self.plan.producers[number], self.plan.template.variables[name].dtype
        axes = producer.part(name, tuple(range(len(producer.chunks))))

        def chunk(index: Index) -> np.ndarray:
            along = dict(zip(axes, index, strict=True))
            return self._chunk(number, tuple(along.get(axis, 0) for axis in range(len(producer.chunks))), name)

        return assemble(self._cuts(name), key, chunk, dtype)

    def _chunk(self, number: int, index: Index, name: str) -> np.ndarray:
        key = number, index
        with self._lock:
            making = self._making.setdefault(key, threading.Lock())
        with making:  # a second thread that wants it waits for the first
            with self._lock:
                if key in self._held:
                    self._held.move_to_end(key)
                    return self._held[key][name]
                if key in self._spilled:
                    return np.load(self._file(key, name), mmap_mode="r")
            producer = self.plan.producers[number]
            values = producer.compute(self._region(producer, index)).values
            self._hold(key, values)
            return values[name]

    def _hold(self, key: tuple[int, Index], values: Mapping[str, np.ndarray]) -> None:
        with self._lock:
            self._held[key] = values
            self._bytes += sum(array.nbytes for array in values.values())
            while self._bytes > _ROOM and len(self._held) > 1:
                oldest, arrays = self._held.popitem(last=False)
                self._bytes -= sum(array.nbytes for array in arrays.values())
                if self.spills:
                    for name, array in arrays.items():
                        np.save(self._file(oldest, name), array)
                    self._spilled.add(oldest)

    def _file(self, key: tuple[int, Index], name: str) -> Path:
        numbers = itertools.chain([key[0], self.plan.producers[key[0]].names.index(name)], key[1])
        return self._folder / f"{'-'.join(map(str, numbers))}.npy"

    def _region(self, producer: Producer, index: Index) -> Region:
        shape = self.plan.template.variables[producer.names[0]].shape
        return tuple(
            slice(i * step, min((i + 1) * step, size))
            for i, step, size in zip(index, producer.chunks, shape, strict=True)
        )
