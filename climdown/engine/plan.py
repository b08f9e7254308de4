"""Steps and their plans. A plan is an empty output, and the functions that fill it chunk by chunk."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar, runtime_checkable

import numpy as np
import xarray as xr

from climdown.arrays import Region
from climdown.dataset import Described
from climdown.grids.tiles import even_length
from climdown.io.cf import as_cf, with_provenance
from climdown.io.checkpoints import bundled_as
from climdown.variables.conservation import Residual, Verdict

T = TypeVar("T")
Needs = Mapping[str, Mapping[Hashable, slice]]  # by input variable, the part along each dimension; all of any other
Box = tuple[slice, slice]  # rows and columns
_LONGEST = 8  # times a chunk's usual length, for a box: its halo takes memory too


@dataclass(frozen=True)
class Block:
    """A finished chunk: each variable's values, how well they conserve the input, and what to warn of."""

    values: Mapping[str, np.ndarray]
    residual: Mapping[str, Residual] = field(default_factory=dict)
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Producer:
    """Makes the variables `names` in regular chunks over the dimensions of the first.

    `fewer` gives the axes of any that has only some of those; the chunks span the axes that it lacks.
    `compute` is picklable, safe to call from several threads, and gives the same values for a region
    whenever and wherever it is called. `needs` says which input that call reads, so that the engine can have the
    chunks of an earlier step ready; without it, any may be read. With a `box`, it makes only those cells.
    """

    names: tuple[str, ...]
    chunks: tuple[int, ...]
    compute: Callable[[Region], Block]
    fewer: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    needs: Callable[[Region], Needs] | None = None
    box: Box | None = None

    def part(self, name: str, by_dimension: tuple[T, ...]) -> tuple[T, ...]:
        """Those entries of a region or a shape that concern one variable."""
        return tuple(by_dimension[axis] for axis in self.fewer.get(name, range(len(by_dimension))))

    def regions(self, shape: Sequence[int], touching: Region | None = None) -> Iterator[Region]:
        """Its chunks of an output of that `shape`, last dimension fastest: all, or those that reach into a region."""
        extent, cuts = [slice(0, size) for size in shape], []
        if self.box:
            extent[-2:] = self.box
        for own, step, part, size in zip(extent, self.chunks, touching or extent, shape, strict=True):
            start, stop, _ = part.indices(size)
            first, last = max(start, own.start), min(stop, own.stop)
            starts = range(first - (first - own.start) % step, last, step) if first < last else ()
            cuts.append([slice(i, min(i + step, own.stop)) for i in starts])
        return itertools.product(*cuts)


@runtime_checkable
class Narrowable(Protocol):
    """A producer's `compute` that can make some cells of its grid for less than all would cost."""

    def narrowed(self, producer: Producer, wanted: np.ndarray) -> Sequence[Producer]:
        """Producers whose boxes hold the cells that `wanted` (rows, columns) marks, and give the same values there."""


@dataclass(frozen=True)
class Plan:
    """A whole output, not yet computed.

    Variables of `template` that a producer names are placeholders; the others are written as they are.
    `options` (JSON values) is all that decides the result besides the input and the model.
    `memory` is the bytes that one call of a producer is expected to need. `packable` names
    the variables that may be rounded to 16 bits. `kept` is the bytes that a process holds beyond that, to share work
    between chunks of the same rows and columns. In a chain, `earlier` are the plans before it, and `given` is what
    the last of those makes. `afterwards` is called once the output is in place, to report on it; in a chain, with the
    mask of the cells that the next step read, by variable. `masked` says that some cells are missing at all times
    although the input has them, as where a reference ends.
    """

    operation: str
    template: xr.Dataset
    producers: Sequence[Producer]
    options: Mapping[str, Any]
    model_name: str
    model_checksum: str | None
    memory: int
    packable: Sequence[str] = ()
    kept: int = 0
    earlier: Sequence[Plan] = ()
    given: Described | None = None
    afterwards: Callable[..., None] | None = None
    masked: bool = False

    @cached_property
    def chunks(self) -> dict[str, tuple[int, ...]]:
        """The shape of the chunks of each variable that is to be computed."""
        return {name: producer.part(name, producer.chunks) for producer in self.producers for name in producer.names}

    def regions(self) -> Iterator[tuple[int, Region]]:
        """Every chunk, with the number of its producer."""
        for number, producer in enumerate(self.producers):
            for region in producer.regions(self.template.variables[producer.names[0]].shape):
                yield number, region

    def described(self, command: str) -> xr.Dataset:
        """The template as CF, saying how it was made."""
        return with_provenance(
            as_cf(self.template), self.operation, self.options, self.model_name, self.model_checksum, command
        )


class Step(ABC):
    """One operation, as a frozen dataclass of its options: a described dataset in, the plan of a new one out."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, data: Described) -> Plan:
        """What the output is, and how each chunk of it is made. Bad input is refused here, before any work."""

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        """Recompute what the step promises, from an output, its input, and the options that the output records."""
        return []

    def files(self) -> list[str]:
        """The other files that decide the result: they too must not be overwritten, nor change."""
        return []

    def as_begun(self, checksum: str | None, options: Mapping[str, Any]) -> Self:
        """The step that goes on with a run which recorded that model and those options.

        A step with a `model` takes the bundled weights that had that name then, and one with a `revision` its methods.
        """
        own, changes = vars(self), {}
        if isinstance(own.get("model"), str):
            changes["model"] = bundled_as(own["model"], checksum)
        if "revision" in own:
            changes["revision"] = options.get("revision", 1)
        return replace(self, **changes)  # type: ignore[type-var]


def leading_chunks(shape: Sequence[int], layers: int) -> tuple[int, ...]:
    """Chunks of about `layers` fields over the dimensions before the grid, innermost first."""
    chunks = []
    for size in reversed(shape):
        chunks.append(even_length(size, max(layers, 1)))
        layers //= size
    return tuple(reversed(chunks))


def boxes_around(wanted: np.ndarray, cost: Callable[[int, int], float]) -> list[Box]:
    """Boxes that do not overlap and hold the marked cells cheaply, where one of (rows, columns) has that `cost`."""

    def best(*box: slice) -> tuple[float, list[Box]]:
        used = [np.flatnonzero(wanted[box].any(axis)) + own.start for axis, own in zip((1, 0), box, strict=True)]
        if not used[0].size:
            return 0, []
        rows, columns = (slice(int(cells[0]), int(cells[-1]) + 1) for cells in used)
        inside = wanted[rows, columns]
        if inside.all():
            return cost(*inside.shape), [(rows, columns)]
        # Cut at an empty row or column, or else where the pattern changes, and as near to the middle as can be.
        sides = inside, inside.T
        cuts = [np.flatnonzero(~own.any(1)) for own in sides]
        cuts = cuts if any(map(len, cuts)) else [np.flatnonzero(np.diff(own, axis=0).any(1)) + 1 for own in sides]
        _, axis, cut = max((min(i, len(sides[a]) - i), a, i) for a in (0, 1) for i in cuts[a].tolist())
        own = (rows, columns)[axis]
        halves = slice(own.start, own.start + cut), slice(own.start + cut, own.stop)
        (first, some), (second, others) = (best(rows, half) if axis else best(half, columns) for half in halves)
        whole = cost(*inside.shape)
        return (whole, [(rows, columns)]) if whole <= first + second else (first + second, some + others)

    return best(*(slice(0, size) for size in wanted.shape))[1]


def in_box(producer: Producer, box: Box) -> Producer:
    """For one whose chunks are maps: the same for those cells, in chunks that are longer as they are smaller."""
    first, *others = producer.chunks[:-2] or (None,)
    sides = [min(cells.stop - cells.start, most) for cells, most in zip(box, producer.chunks[-2:], strict=True)]
    longer = min(math.prod(producer.chunks[-2:]) // math.prod(sides), _LONGEST)
    return replace(producer, chunks=(*([first * longer] if first else []), *others, *sides), box=box)


def placeholder(shape: Sequence[int], dtype: np.typing.DTypeLike = np.float32) -> np.ndarray:
    """An array of that shape that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), tuple(shape))
