"""A step as dask arrays, whose chunks depend on those chunks of a dask input that they need."""

from __future__ import annotations

import itertools
import math
import uuid
import warnings
from collections.abc import Hashable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import dask.array
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from climdown.arrays import Region, assemble, derived, overlapped
from climdown.dataset import Described, Selection
from climdown.engine.guard import guarded
from climdown.engine.plan import Block, Plan, Producer, Step
from climdown.errors import InputError
from climdown.io.in_memory import as_decoded, as_stored, with_labels, without_labels

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

_UNNAMED = "unnamed field"
_QUANTITY = "climdown_quantity"  # in a result's encoding, so that the next step need not compute it to describe it
_LARGEST_CHUNK = 256 << 20  # bytes; of larger ones, only the part that is needed is read
_supplied: ContextVar[Mapping[Hashable, np.ndarray]] = ContextVar("supplied")


def apply_lazily(step: Step, data: Data, selection: Selection | None = None) -> Data:
    """The step's result, with the type, the order of dimensions and the kind of times that `data` has."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"expected an xarray Dataset or DataArray, not {type(data).__name__}")
    labelled = data if isinstance(data, xr.Dataset) else data.to_dataset(name=data.name or _UNNAMED)
    given = without_labels(labelled)
    chunked = {
        str(n): v
        for n, v in given.data_vars.variables.items()
        if isinstance(v.data if v.chunks else None, dask.array.Array)
    }
    inputs = {name: _Input(v) for name, v in chunked.items() if v.ndim >= 2 and v.dtype.kind in "fiub"}
    known = {
        n: q for n, v in chunked.items() for key, q in [v.encoding.get(_QUANTITY, ("", None))] if key == _key(n, v)
    }
    source = as_stored(given.assign({name: own.lazy() for name, own in inputs.items()}))
    described = Described(source, selection or Selection(), known)
    plan = guarded(step.plan(described), described)

    result = plan.described(f"climdown.{step.name}()")
    arrays = {name: array for producer in plan.producers for name, array in _arrays(plan, producer, inputs).items()}
    result = result.assign({name: result.variables[name].copy(data=array) for name, array in arrays.items()})
    result = with_labels(as_decoded(result, given), labelled)
    fields = described.with_stations().fields
    for name in arrays.keys() & fields.keys() & result.variables.keys():
        variable = result.variables[name]
        variable.encoding[_QUANTITY] = _key(name, variable), fields[name].quantity
    if isinstance(data, xr.Dataset):
        return result
    array = result[data.name or _UNNAMED].assign_attrs(
        {k: v for k, v in result.attrs.items() if k.startswith("climdown_")}
    )
    array.name = data.name
    return array


def _key(name: str, variable: xr.Variable) -> str:
    """Changes with anything that a variable's description rests on."""
    labels = (variable.attrs.get(key) for key in ("units", "standard_name", "long_name"))
    return str((name, variable.data.name, *labels))


@dataclass(frozen=True, eq=False)
class _Input:
    """Reads a dask input from the chunks that were handed to the running task, or else by computing them here."""

    variable: xr.Variable

    @cached_property
    def _cuts(self) -> list[np.ndarray]:
        return [np.cumsum([0, *sizes]) for sizes in self.variable.data.chunks]

    def lazy(self) -> xr.Variable:
        """The variable, saying how dask holds it, since steps choose their reads by what those cost."""
        result = derived(self.variable, self)
        result.encoding["preferred_chunks"] = {dim: max(sizes) for dim, sizes in self.variable.chunksizes.items()}
        return result

    def keys(self, part: Mapping[Hashable, slice]) -> list[tuple[Any, ...]]:
        """Those of the chunks that hold that part."""
        array = self.variable.data
        if math.prod(array.chunksize) * array.itemsize > _LARGEST_CHUNK:
            return []
        region = tuple(part.get(dim, slice(None)) for dim in self.variable.dims)
        return [(array.name, *index) for index in overlapped(self._cuts, region)]

    def __call__(self, region: Region) -> np.ndarray:
        array, supplied = self.variable.data, _supplied.get({})
        if all((array.name, *index) in supplied for index in overlapped(self._cuts, region)):
            return assemble(self._cuts, region, lambda index: supplied[array.name, *index], array.dtype)
        return np.asarray(array[region].compute(scheduler="synchronous"))


def _arrays(plan: Plan, producer: Producer, inputs: Mapping[str, _Input]) -> dict[str, Any]:
    shape, token = plan.template.variables[producer.names[0]].shape, uuid.uuid4().hex
    chunks = dask.array.core.normalize_chunks(producer.chunks, shape)
    indices = list(itertools.product(*(range(len(sizes)) for sizes in chunks)))
    job, block, used = f"job-{token}", f"block-{token}", set[str]()
    tasks: dict[Any, Any] = {job: producer}
    for index, region in zip(indices, producer.regions(shape), strict=True):
        needs = {n: part for n, part in (producer.needs(region) if producer.needs else {}).items() if n in inputs}
        keys = [key for name, part in needs.items() for key in inputs[name].keys(part)]
        tasks[block, *index] = (_compute, job, _Literal(region), _Literal(keys), keys)
        used |= needs.keys()
    blocks = HighLevelGraph.from_collections(block, tasks, [inputs[name].variable.data for name in used])
    arrays = {}
    for name in producer.names:
        own = f"{name}-{token}"
        picks: Any = {(own, *producer.part(name, index)): (_pick, (block, *index), _Literal(name)) for index in indices}
        graph = HighLevelGraph({**blocks.layers, own: picks}, {**blocks.dependencies, own: {block}})
        arrays[name] = dask.array.Array(graph, own, producer.part(name, chunks), plan.template.variables[name].dtype)
    return arrays


class _Literal:
    """Keeps dask from taking a value for a key."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _compute(producer: Producer, region: _Literal, keys: _Literal, chunks: list[np.ndarray]) -> Block:
    token = _supplied.set(dict(zip(keys.value, chunks, strict=True)))
    try:
        block = producer.compute(region.value)
    finally:
        _supplied.reset(token)
    for message in block.warnings:
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return block


def _pick(block: Block, name: _Literal) -> np.ndarray:
    return block.values[name.value]
