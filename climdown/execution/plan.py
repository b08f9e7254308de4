"""What a job hands over to be run: an empty output, and the functions that fill it chunk by chunk."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from climdown.grids.tiles import even_length
from climdown.io.cf import as_cf, with_provenance
from climdown.io.lazy import Region
from climdown.variables.conservation import Drift

T = TypeVar("T")


@dataclass(frozen=True)
class Block:
    """One finished chunk: the values of each variable, and how well those values conserve the input."""

    values: Mapping[str, np.ndarray]
    drift: Mapping[str, Drift] = field(default_factory=dict)


@dataclass(frozen=True)
class Producer:
    """Makes the variables `names` in regular chunks over the dimensions of the first.

    `fewer` gives the axes of any that has only some of those; the chunks span the axes that it lacks.
    `compute` is picklable, safe to call from several threads, and gives the same values for a region
    whenever and wherever it is called.
    """

    names: tuple[str, ...]
    chunks: tuple[int, ...]
    compute: Callable[[Region], Block]
    fewer: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    def part(self, name: str, by_dimension: tuple[T, ...]) -> tuple[T, ...]:
        """Those entries of a region or a shape that concern one variable."""
        return tuple(by_dimension[axis] for axis in self.fewer.get(name, range(len(by_dimension))))

    def regions(self, shape: Sequence[int]) -> Iterator[Region]:
        """The chunks that cover `shape`, last dimension fastest."""
        cuts = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, self.chunks, strict=True)
        ]
        return itertools.product(*cuts)


@dataclass(frozen=True)
class Plan:
    """A whole output, not yet computed.

    Variables of `template` that a producer names are placeholders; the others are written as they are.
    `options` (JSON values) is all that decides the result besides the input and the model.
    `memory` is the bytes that one call of a producer is expected to need. `packable` names
    the variables that may be rounded to 16 bits. `kept` is the bytes that a process holds beyond that, to share work
    between chunks of the same rows and columns.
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

    @property
    def chunks(self) -> dict[str, tuple[int, ...]]:
        return {name: producer.part(name, producer.chunks) for producer in self.producers for name in producer.names}

    def regions(self) -> Iterator[tuple[int, Region]]:
        """Every chunk, with the number of its producer."""
        for number, producer in enumerate(self.producers):
            for region in producer.regions(self.template[producer.names[0]].shape):
                yield number, region

    def described(self, command: str) -> xr.Dataset:
        """The template as CF, saying how it was made."""
        return with_provenance(
            as_cf(self.template), self.operation, self.options, self.model_name, self.model_checksum, command
        )


def leading_chunks(shape: Sequence[int], layers: int) -> tuple[int, ...]:
    """Chunks of about `layers` fields over the dimensions before the grid, innermost first."""
    chunks = []
    for size in reversed(shape):
        chunks.append(even_length(size, max(layers, 1)))
        layers //= size
    return tuple(reversed(chunks))


def placeholder(shape: Sequence[int], dtype: np.typing.DTypeLike = np.float32) -> np.ndarray:
    """An array of that shape that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), tuple(shape))
