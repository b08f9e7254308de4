"""What becomes of components along a grid's axes when a step leaves that grid."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import replace

from climdown.dataset import Described, Field
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid
from climdown.grids.vectors import find_pairs, grid_axis_of, turned, unturned

_log = logging.getLogger(__name__)


def facing_east_and_north(data: Described, left: Collection[Grid]) -> dict[str, Field]:
    """The fields of `data`, with the vectors on the grids that are `left` turned from their axes to east and north.

    A counterpart that was not selected is read all the same. Without one, a component is renamed, with a warning.
    """
    fields = dict(data.fields)
    names = [name for name, f in fields.items() if f.grid in left and grid_axis_of(name, f.variable)]
    if not names:
        return fields
    components = [name for name in find_grids(data.source) if grid_axis_of(name, data.source.variables[name])]
    given = data.fields if set(components) <= set(fields) else data.select(variables=components).fields
    pairs = find_pairs({name: field.variable for name, field in given.items()})
    pairs |= {y: x for x, y in pairs.items()}
    for name in names:
        field = given[name]
        if name in pairs and not field.grid.geographic:
            other = given[pairs[name]]
            variable = turned(name, field.variable, field.grid, other.variable, other.grid)
            _log.info(
                "%s and %s run along the input's grid, and are turned to east and north", *sorted((name, other.name))
            )
        else:
            variable = unturned(name, field.variable, field.grid)
            if not field.grid.geographic:
                _log.warning("%s runs along the input's grid, and cannot be turned without its other component", name)
        fields[name] = replace(fields[name], variable=variable)
    return fields
