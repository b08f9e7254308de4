"""A plan's output for another step to read: only the cells that are asked for are computed, and about once."""

from __future__ import annotations

import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import Index, Region, derived
from climdown.engine.plan import Narrowable, Needs, Plan, Producer
from climdown.engine.scratch import Scratch
from climdown.engine.workers import give_up_if_ended

_log = logging.getLogger(__name__)
_ROOM = 256 << 20  # bytes of one step's chunks that are held in memory for the next
_Pieces = dict[Index, tuple[Producer, Region]]  # by the number of a producer, and then a chunk's start and stop


class Chunks:
    """Computes chunks as they are read. The plan itself reads `earlier`, and `watched` wraps its producers.

    A `Narrowable` producer is replaced by others for just the cells that are wanted: those that `serve` foresees, and
    any more as they are read. `boxed` says that the reader cuts a region, so that its rows and columns are not ours.

    The chunks read last stay in memory. Whole series, and all chunks where the reader needs more at once than fit,
    wait in temporary files instead, which the processes of one machine share. `by_cell` orders those as series.
    """

    def __init__(
        self,
        plan: Plan,
        earlier: Chunks | None = None,
        watched: Callable[[Plan], Plan] = replace,
        boxed: bool = False,
        by_cell: bool = False,
    ) -> None:
        self.plan, self.earlier, self.watched, self.boxed, self.by_cell = plan, earlier, watched, boxed, by_cell
        self.wanted: dict[str, np.ndarray] = {}  # by variable, the (rows, columns) that `serve` has foreseen
        self._makers: list[list[Producer]] = [[] for _ in plan.producers]
        self._spills, self._scratch, self._memory = by_cell, Scratch(), _Memory()

    @property
    def kept(self) -> int:
        """The bytes that a process holds for the sake of this plan."""
        return self.plan.kept + min(_ROOM, self.plan.template.nbytes)

    @property
    def share_used(self) -> float:
        """The least share that the reader wants of the maps of a producer which cannot be narrowed."""
        whole = (own.names for own in self.plan.producers if not isinstance(own.compute, Narrowable))
        return min((float(self.wanted[n].mean()) for names in whole for n in names if n in self.wanted), default=1)

    def dataset(self, command: str) -> xr.Dataset:
        """As `io.reading` would give it from a file."""
        ds = self.plan.described(command)
        made = {
            name: derived(ds.variables[name], partial(self._read, number, name))
            for number, producer in enumerate(self.plan.producers)
            for name in producer.names
        }
        return ds.assign(made)

    def serve(self, template: xr.Dataset, readers: Sequence[Producer]) -> None:
        """Prepare for the reads of those producers of another plan, and have earlier steps prepare for ours."""
        samples = [list(_some_needs(reader, template.variables[reader.names[0]].shape)) for reader in readers]
        wanted: dict[str, np.ndarray] = {}
        for needs in (needs for own in samples for needs in own if not self.boxed):
            for name in needs.keys() & self.plan.chunks.keys():
                if (variable := self.plan.template.variables[name]).ndim > 2:
                    mask = wanted.setdefault(name, np.zeros(variable.shape[-2:], bool))
                    mask[self._region(name, needs)[-2:]] = True
        self.want(wanted)
        # A band of tiles, or several threads, need a few times what one chunk does.
        self._spills |= any(4 * self._bytes_for(own[len(own) // 2]) > _ROOM for own in samples if own)

    def want(self, wanted: Mapping[str, np.ndarray]) -> None:
        """Prepare for reads of those (rows, columns) of each variable."""
        self.wanted |= {name: mask | self.wanted.get(name, False) for name, mask in wanted.items()}
        for number, producer in enumerate(self.plan.producers):
            if masks := [wanted[name] for name in producer.names if name in wanted]:
                self._cover(number, np.any(masks, 0))

    def _cover(self, number: int, wanted: np.ndarray | None) -> None:
        """See that there are producers for those cells, or for all."""
        with self._memory.planning:
            producer, makers = self.plan.producers[number], self._makers[number]
            if any(own.box is None for own in makers):
                return
            new: Sequence[Producer] = [producer]
            if wanted is not None and isinstance(producer.compute, Narrowable):
                for own in makers:
                    wanted[own.box] = False
                new = new if wanted.all() else producer.compute.narrowed(producer, wanted) if wanted.any() else []
            if self.earlier:
                self.earlier.serve(self.plan.template, new)
            self._makers[number] = [*makers, *self.watched(replace(self.plan, producers=new)).producers]

    def _region(self, name: str, needs: Needs) -> Region:
        return tuple(needs[name].get(dim, slice(None)) for dim in self.plan.template.variables[name].dims)

    def _bytes_for(self, needs: Needs) -> int:
        total = 0
        for number, producer in enumerate(self.plan.producers):
            for name in needs.keys() & producer.names:
                pieces = self._pieces(number, name, self._region(name, needs), self._makers[number] or [producer])
                values = sum(math.prod(_shape(producer.part(name, region))) for _, region in pieces.values())
                total += values * self.plan.template.variables[name].dtype.itemsize
        return total

    def _pieces(self, number: int, name: str, region: Region, makers: Sequence[Producer]) -> _Pieces:
        """The chunks that reach into a region of one variable."""
        producer = self.plan.producers[number]
        shape = self.plan.template.variables[producer.names[0]].shape
        along = dict(zip(producer.part(name, tuple(range(len(shape)))), region, strict=True))
        touching = tuple(along.get(axis, slice(None)) for axis in range(len(shape)))
        return {
            (number, *(edge for part in chunk for edge in (part.start, part.stop))): (maker, chunk)
            for maker in makers
            for chunk in maker.regions(shape, touching)
        }

    def _makers_for(self, number: int, name: str, region: Region) -> list[Producer]:
        """Each makes some cells of the region that none before it does."""
        shape, makers = self.plan.template.variables[name].shape, self._makers[number]
        if not isinstance(self.plan.producers[number].compute, Narrowable) or (makers and makers[0].box is None):
            self._cover(number, None)
            return self._makers[number]
        cells = [range(*part.indices(size)) for part, size in zip(region[-2:], shape[-2:], strict=True)]
        lacking, found = np.ones([len(own) for own in cells], bool), []
        for maker in makers:
            assert maker.box is not None
            if (own := lacking[_overlap(cells, maker.box)[1]]).any():
                own[:] = False
                found.append(maker)
        if not lacking.any():
            return found
        wanted = np.zeros(shape[-2:], bool)
        wanted[tuple(slice(own.start, own.stop) for own in cells)] = True
        self._cover(number, wanted)
        return self._makers_for(number, name, region)

    def _read(self, number: int, name: str, region: Region) -> np.ndarray:
        variable, producer = self.plan.template.variables[name], self.plan.producers[number]
        pieces = self._pieces(number, name, region, self._makers_for(number, name, region))
        series = producer.chunks[:1] >= self.plan.template.variables[producer.names[0]].shape[:1]
        found = self._from_files(pieces, name) if self._spills or series else self._memory.fetch(pieces, name)
        cells = [range(*part.indices(size)) for part, size in zip(region, variable.shape, strict=True)]
        result = np.empty([len(own) for own in cells], variable.dtype)
        for key in reversed(pieces):  # where boxes overlap, the first holds
            within, into = _overlap(cells, producer.part(name, pieces[key][1]))
            result[into] = found(key)[within]
        return result

    def _from_files(self, pieces: _Pieces, name: str) -> Callable[[Index], np.ndarray]:
        variables = self.plan.template.variables

        def stored(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values, 0, -1) if self.by_cell else values

        def make(key: Index) -> list[np.ndarray]:
            values = _computed(*pieces[key])
            return [stored(values[n].astype(variables[n].dtype, copy=False)) for n in pieces[key][0].names]

        def opened(key: Index) -> np.ndarray:
            producer, region = pieces[key]
            before = producer.names[: producer.names.index(name)]
            offset = sum(math.prod(_shape(producer.part(n, region))) * variables[n].dtype.itemsize for n in before)
            shape = _shape(producer.part(name, region))
            shape = (*shape[1:], shape[0]) if self.by_cell else shape
            values = np.memmap(paths[key], variables[name].dtype, "r", offset, shape)
            return np.moveaxis(values, -1, 0) if self.by_cell else values

        paths = dict(zip(pieces, self._scratch.files(list(pieces), make), strict=True))
        return opened


class _Memory:
    """The chunks that were read last. It is empty when it arrives in another process."""

    def __init__(self) -> None:
        self._held: OrderedDict[Index, Mapping[str, np.ndarray]] = OrderedDict()
        self._making: dict[Index, threading.Lock] = {}
        self._lock, self._bytes, self.planning = threading.Lock(), 0, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def fetch(self, pieces: _Pieces, name: str) -> Callable[[Index], np.ndarray]:
        """First those that nobody is making, so that threads which need the same chunks share the work."""
        found: dict[Index, np.ndarray] = {}
        for wait in (False, True):
            for key in [key for key in pieces if key not in found]:
                with self._lock:
                    making = self._making.setdefault(key, threading.Lock())
                if making.acquire(wait):
                    try:
                        found[key] = self._chunk(key, *pieces[key])[name]
                    finally:
                        making.release()
        return found.__getitem__

    def _chunk(self, key: Index, producer: Producer, region: Region) -> Mapping[str, np.ndarray]:
        with self._lock:
            if key in self._held:
                self._held.move_to_end(key)
                return self._held[key]
        values = _computed(producer, region)
        with self._lock:
            self._held[key] = values
            self._bytes += sum(array.nbytes for array in values.values())
            while self._bytes > _ROOM and len(self._held) > 1:
                self._bytes -= sum(array.nbytes for array in self._held.popitem(last=False)[1].values())
        return values


def _computed(producer: Producer, region: Region) -> Mapping[str, np.ndarray]:
    give_up_if_ended()
    block = producer.compute(region)
    for message in block.warnings:
        _log.warning("%s", message)
    return block.values


def _some_needs(reader: Producer, shape: Sequence[int]) -> Iterator[Needs]:
    """Those of its chunks at every place, and in the middle of any dimension before the last two."""
    middle = [
        slice(size // 2, size // 2 + 1) if axis < len(shape) - 2 else slice(None) for axis, size in enumerate(shape)
    ]
    if reader.needs is None:
        yield {name: {} for name in reader.names}
    else:
        yield from map(reader.needs, reader.regions(shape, tuple(middle)))


def _shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _overlap(cells: Sequence[range], chunk: Region) -> tuple[Region, Region]:
    """Where the indices that both have lie in the chunk, and where among the rising `cells`."""
    within, into = [], []
    for own, part in zip(cells, chunk, strict=True):
        into.append(slice(*(len(range(own.start, min(edge, own.stop), own.step)) for edge in (part.start, part.stop))))
        shared = own[into[-1]]
        within.append(slice(shared[0] - part.start, shared[-1] - part.start + 1, own.step) if shared else slice(0))
    return tuple(within), tuple(into)
