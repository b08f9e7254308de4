"""Reaching a grid whose cells do not nest in the input's: split finer than needed, then average by overlap."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from climdown.arrays import Region
from climdown.dataset import Field
from climdown.engine.plan import Block, Needs
from climdown.steps.downscale.ground import TargetPatch
from climdown.steps.downscale.nested import Nested, output_dtype
from climdown.steps.downscale.operators import Smooth, wrapped
from climdown.steps.downscale.remapping import Remapping
from climdown.variables.conservation import Residual
from climdown.variables.quantity import Kind


@dataclass(frozen=True, eq=False)
class Remapped:
    """Makes whole fields on the target grid. With a `patch`, they are moved to the height of its very cells.

    `written` is the target itself and its place in `remapping`'s, if that has a margin.
    """

    nested: Nested
    remapping: Remapping
    patch: TargetPatch | None = None
    written: tuple[Remapping, tuple[slice, slice]] | None = None

    def __call__(self, region: Region) -> Block:
        nested, remapping, group = self.nested, self.remapping, self.nested.group
        window = region[:-2], remapping.target.rows, remapping.target.columns
        fields = {name: group.fields[name] for name in group.names}
        smooth = [name for name in fields if self.patch and isinstance(nested.operators[name], Smooth)]
        fine = nested.split(*window, [name for name in fields if name not in smooth]).values
        given = {name: nested.read(field, *window).astype("f8") for name, field in fields.items()}
        values, pressure = {}, None
        for name, own in fine.items():
            layers = zip(own.reshape(-1, *own.shape[-2:]), given[name], strict=True)
            moves = self.patch is not None and name in group.movable
            values[name] = np.stack([self._onto(fields[name], *layer, not moves) for layer in layers])
        del fine
        if self.patch:
            around = {
                name: nested.read_window(field, region[:-2], *self.patch.spans) for name, field in group.fields.items()
            }
            for name in smooth:
                missing = np.isnan([remapping.copied(layer) for layer in given[name]])
                values[name] = np.where(missing, np.nan, self.patch.spread(around[name].astype("f4")))
            moved = group.moved(values, around, self.patch, nested.true_height, nested.coasts)
            given |= {name: nested.grid.turned(own).astype("f8") for name, own in moved.coarse.items()}
            values |= {name: self._corrected(fields[name], own, given[name]) for name, own in moved.fine.items()}
            pressure = moved.pressure
        values = group.ordered(values)
        for name, limit in group.ceilings(values, pressure):
            if (values[name] > limit).any():
                values[name] = self._corrected(fields[name], values[name], given[name], limit)
        if self.written:
            (remapping, crop), wide = self.written, remapping.target
            rows, columns = (
                slice(own.start - around.start, own.stop - around.start)
                for own, around in ((remapping.target.rows, wide.rows), (remapping.target.columns, wide.columns))
            )
            values = {name: np.ascontiguousarray(own[:, *crop]) for name, own in values.items()}
            given = {name: own[:, rows, columns] for name, own in given.items()}
        residual = {
            name: sum(
                (remapping.residual(*layer, field.quantity) for layer in zip(values[name], given[name], strict=True)),
                Residual(),
            )
            for name, field in fields.items()
        }
        shape = [part.stop - part.start for part in region]
        return Block({name: values[name].reshape(shape) for name in fields}, residual)

    def needs(self, region: Region) -> Needs:
        """The input that a region of the output is made from."""
        return self.nested.reads(region[:-2], self.remapping.target.rows, self.remapping.target.columns)

    def _corrected(
        self, field: Field, values: np.ndarray, coarse: np.ndarray, ceiling: np.ndarray | None = None
    ) -> np.ndarray:
        quantity, result = field.quantity, np.empty(values.shape, "f4")
        for index, (own, means) in enumerate(zip(values, coarse, strict=True)):
            limit = None if ceiling is None else ceiling[index]
            own = own.clip(
                np.nanmin(means, initial=quantity.lower + 0.0), np.nanmax(means, initial=quantity.upper + 0.0)
            )
            own = own if limit is None else np.where(own > limit, limit, own)
            conserves = self.nested.operators[field.name].conserves
            result[index] = self.remapping.corrected(own, means, quantity, limit) if conserves else own
        return result

    def _onto(self, field: Field, fine: np.ndarray, coarse: np.ndarray, correct: bool) -> np.ndarray:
        remapping, quantity = self.remapping, field.quantity
        if quantity.kind is Kind.CATEGORY:
            return remapping.copied(coarse).astype(remapped_dtype(field))
        if quantity.kind is Kind.DIRECTION:
            turn = 2 * math.pi / quantity.period
            return wrapped(
                np.arctan2(*(remapping.averaged(f(fine * turn), f(coarse * turn)) for f in (np.sin, np.cos))) / turn,
                quantity,
            )
        if quantity.kind is Kind.TOTAL:
            fine, coarse = (
                v / np.where(o.areas > 0, o.areas, np.inf)
                for v, o in ((fine, remapping.fine), (coarse, remapping.coarse))
            )
        values = remapping.averaged(fine, coarse)
        if correct and self.nested.operators[field.name].conserves:
            values = remapping.corrected(values, coarse, quantity)
        return (values * remapping.areas if quantity.kind is Kind.TOTAL else values).astype("f4")


def remapped_dtype(field: Field) -> np.dtype:
    """Classes need room for "missing" here, where the target reaches beyond the input."""
    return np.result_type(output_dtype(field), np.float32)
