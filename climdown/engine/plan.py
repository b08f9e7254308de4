"""Steps and their plans. A plan is an empty output, and the functions that fill it chunk by chunk."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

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
    chunks of an earlier step ready; without it, any may be read.
    """

    names: tuple[str, ...]
    chunks: tuple[int, ...]
    compute: Callable[[Region], Block]
    fewer: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    needs: Callable[[Region], Needs] | None = None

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
    between chunks of the same rows and columns. In a chain, `earlier` are the plans before it, and `given` is what
    the last of those makes. `afterwards` is called once the output is in place, to report on it.
    `masked` says that some cells are missing at all times although the input has them, as where a reference ends.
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
    afterwards: Callable[[], None] | None = None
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


def placeholder(shape: Sequence[int], dtype: np.typing.DTypeLike = np.float32) -> np.ndarray:
    """An array of that shape that takes no memory."""
    return np.broadcast_to(np.zeros((), dtype), tuple(shape))
