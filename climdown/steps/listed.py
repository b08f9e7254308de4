"""The output of a step that was given stations, in the shape that they came in."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import xarray as xr

from climdown.arrays import Region
from climdown.engine.plan import Block, Needs, Plan, Producer
from climdown.stations import ADDED, COLUMN


def as_listed(plan: Plan) -> Plan:
    """Without the dimensions that `Described.with_stations` added, which come last. A plan of grids is unchanged."""
    template = plan.template
    if COLUMN not in template.dims:
        return plan
    producers = [_producer(producer, template.variables[producer.names[0]]) for producer in plan.producers]
    return replace(plan, template=template.isel(dict.fromkeys(ADDED, 0), missing_dims="ignore"), producers=producers)


def _producer(producer: Producer, first: xr.Variable) -> Producer:
    added = sum(dim in ADDED for dim in first.dims)
    if not added:
        return producer
    kept = first.ndim - added
    narrowed = _Narrowed(producer.compute, producer.needs, added)
    fewer = {name: tuple(axis for axis in axes if axis < kept) for name, axes in producer.fewer.items()}
    return replace(
        producer, chunks=producer.chunks[:kept], compute=narrowed, fewer=fewer, needs=producer.needs and narrowed.needs
    )


@dataclass(frozen=True)
class _Narrowed:
    compute: Callable[[Region], Block]
    reads: Callable[[Region], Needs] | None
    added: int

    def __call__(self, region: Region) -> Block:
        block = self.compute(region + (slice(0, 1),) * self.added)
        return replace(block, values={n: v.reshape(v.shape[: -self.added]) for n, v in block.values.items()})

    def needs(self, region: Region) -> Needs:
        assert self.reads is not None
        return self.reads(region + (slice(0, 1),) * self.added)
