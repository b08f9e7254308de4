"""The grid that a request asks for, and the whole factor through which it is reached."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from climdown.errors import InputError
from climdown.grids.grid import EARTH_RADIUS, Axis, Geographic, Grid, Projected

LARGEST_FACTOR = 1000
LARGEST_SIDE = 20_000_000
LARGEST_REMAPPED = 1 << 29
METRES_PER_DEGREE = math.pi * EARTH_RADIUS / 180


@dataclass(frozen=True, eq=False)
class Target:
    """The source's cells `rows` x `columns` are split by `factor`; unless they nest, that is averaged onto `grid`."""

    grid: Grid
    factor: tuple[int, int]
    nests: bool
    rows: slice
    columns: slice


def resolve_targets(
    sources: Iterable[Grid], factor: float | None, resolution: str | None, like: Grid | None
) -> dict[Grid, Target]:
    """The target of each grid, by whichever of the three is given."""
    grids = dict.fromkeys(sources)
    if like is not None:
        return {grid: onto(grid, like) for grid in grids}
    if resolution is not None:
        return {grid: by_resolution(grid, resolution, list(grids)) for grid in grids}
    assert factor is not None
    return {grid: by_factor(grid, (factor, factor)) for grid in grids}


def by_factor(source: Grid, factor: tuple[float, float]) -> Target:
    """The same extent with `factor` times the rows and columns. Whole factors nest."""
    if wrong := [f for f in factor if not 1 <= f <= LARGEST_FACTOR]:
        advice = "; to make a grid coarser use cdo remapcon" if wrong[0] < 1 else ""
        raise InputError(f"the factor must lie between 1 and {LARGEST_FACTOR}, not {wrong[0]:.4g}{advice}")
    whole = round(factor[0]), round(factor[1])
    nests = np.allclose(factor, whole, rtol=1e-4)
    fine = source.split(whole if nests else factor)
    grid = _on_earth(fine)
    if nests:
        return Target(grid, whole, True, slice(0, len(source.y)), slice(0, len(source.x)))
    return onto(source, grid)


def parse_resolution(text: str) -> tuple[float, str | None]:
    """A cell's size and its unit: `m`, `degrees`, or None for a bare number."""
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*(km|m|°|deg|degrees?)?\s*", text.lower())
    if not match or not 0 < float(match[1]) < math.inf:
        raise InputError(f"{text!r} is not a resolution; write it like 0.1 (degrees), 5km or 500m")
    if match[2] in ("km", "m"):
        return float(match[1]) * (1000.0 if match[2] == "km" else 1.0), "m"
    return float(match[1]), match[2] and "degrees"


def by_resolution(source: Grid, text: str, companions: Sequence[Grid] = ()) -> Target:
    """`0.1` or `0.1deg` in degrees, `5km` or `500m`. On a grid with no place, a number in its own units.

    Maps that go to degrees share one target with their `companions`, as staggered winds do with their temperature.
    """
    size, given_unit = parse_resolution(text)
    metres = given_unit == "m"
    if source.placement is None and given_unit:
        raise InputError("the grid has no place on Earth; give the resolution in its own units, or use --factor")
    if source.placement is not None and not source.angular and not metres:
        maps = [grid for grid in companions if grid.placement is not None and not grid.angular]
        return onto(source, _covering(maps or [source], size))
    if source.angular or source.placement is None:
        step, own = (size / METRES_PER_DEGREE if metres else size), (source.y.step, source.x.step)
    elif isinstance(source.placement, Projected):
        unit = source.placement.unit * source.placement.crs.axis_info[0].unit_conversion_factor
        step, own = size / unit, (source.y.step, source.x.step)
    else:
        step, own = size, source.spacing
    factor = own[0] / step, own[1] / step
    if min(factor) < 1 - 1e-4:
        raise InputError(
            f"--resolution {text} is coarser than the input ({source.describe()}); for that use cdo remapcon"
        )
    even = all(np.ptp(np.diff(axis.edges)) < 1e-4 * axis.step for axis in (source.y, source.x))
    if (
        max(factor) > LARGEST_FACTOR
        or source.y.name is None
        or (even and np.allclose(factor, np.round(factor), rtol=1e-4))
    ):
        return by_factor(source, (max(factor[0], 1), max(factor[1], 1)))
    x = _aligned(source.x, source.x.edges, step, source.periodic)
    return onto(source, _on_earth(replace(source, y=_aligned(source.y, source.y_edges, step, False), x=x)))


def onto(source: Grid, target: Grid) -> Target:
    """Any other grid. The factor is the least at which the cells nest, or else twice the ratio of their sizes."""
    if (source.placement is None) != (target.placement is None):
        raise InputError(
            f"the {'input' if source.placement is None else 'target'} has no place on Earth, "
            "so the two grids cannot be related; use --factor"
        )
    if source.travels:
        raise InputError("the grid moves with time, so only a whole --factor can refine it")
    if math.prod(target.shape) > LARGEST_REMAPPED:
        raise InputError(_too_large(math.prod(target.shape)))
    corners = corner_places(source, target)
    inside = [np.abs(places / size - 0.5) <= 0.5 + 1e-9 for places, size in zip(corners, source.shape, strict=True)]
    if corners[0].shape == corners[1].shape:  # else rows and columns are independent, and stay one-dimensional
        inside = [inside[0] & inside[1]] * 2
    if not (inside[0].any() and inside[1].any()):
        raise InputError("the target grid does not overlap the input; check its region")
    ratio = np.array([_cells_per_cell(places, within) for places, within in zip(corners, inside, strict=True)])
    if ratio.prod() < 0.9:
        raise InputError(f"the target ({target.describe()}) is coarser than the input; for that use cdo remapcon")
    if ratio.max() > LARGEST_FACTOR:
        raise InputError(f"the target ({target.describe()}) is over {LARGEST_FACTOR} times finer than the input")
    factor, cells = [], []
    for everywhere, within, size, finer in zip(corners, inside, source.shape, ratio, strict=True):
        places, most, margin = everywhere[within], math.ceil(2 * finer - 1e-3), math.ceil(1 / finer)
        factor.append(next((k for k in range(1, most) if np.abs(places * k - np.round(places * k)).max() < 0.01), most))
        cells.append(slice(max(math.floor(places.min()) - margin, 0), min(math.ceil(places.max()) + margin, size)))
    if source.periodic and (cells[1].start == 0 or cells[1].stop == len(source.x)):
        cells[1] = slice(0, len(source.x))
    if (
        split := math.prod((part.stop - part.start) * k for part, k in zip(cells, factor, strict=True))
    ) > LARGEST_REMAPPED:
        raise InputError(_too_large(split))
    return Target(target, (factor[0], factor[1]), False, *cells)


def _too_large(cells: int) -> str:
    return (
        f"a target that does not nest is made a whole field at a time, here of {cells:,} cells, and the limit is "
        f"{LARGEST_REMAPPED:,}; use a whole --factor, or cut a region with --bbox"
    )


def share_axes(a: Grid, b: Grid) -> bool:
    """Whether the two grids' coordinates mean the same, so that rows map to rows and columns to columns."""
    return a.placement == b.placement


def corner_places(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The target's corners in rows and columns of the source; two arrays that broadcast together."""
    if share_axes(source, target):
        return source.index_of(target.y_edges[:, None], target.x.edges[None])
    return source.locate(*target.corners())


def _cells_per_cell(places: np.ndarray, inside: np.ndarray) -> float:
    """How many target cells it takes to cross one source cell."""
    if min(places.shape) == 1:
        return 1 / float(np.median(np.abs(np.diff(places.ravel()))))
    slope = np.hypot(np.diff(places, axis=0)[:, :-1], np.diff(places, axis=1)[:-1])
    return 1 / float(np.nanmedian(slope[inside[:-1, :-1]] if inside[:-1, :-1].any() else slope))


def _on_earth(grid: Grid) -> Grid:
    """Without the rows beyond a pole; the rows next to those reach to it."""
    rows = grid.real_rows
    edges = grid.y.edges.copy()
    for end, dropped in ((rows.start, rows.start > 0), (rows.stop, rows.stop < len(grid.y))):
        edges[end] = np.copysign(max(abs(edges[end]), 90), edges[end]) if dropped else edges[end]
    return replace(grid, y=replace(grid.y, edges=edges).cut(rows))


def _aligned(axis: Axis, edges: np.ndarray, step: float, periodic: bool) -> Axis:
    """Even cells over `edges`.

    Their centres are multiples of `step` if the source's are of its own; else their edges are.
    """
    step = 360 / round(360 / step) if periodic else step
    shift = 0.5 if abs(axis.centres[0] / axis.step - round(axis.centres[0] / axis.step)) < 0.01 else 0.0
    first, last = math.floor(edges.min() / step + shift + 1e-6), math.ceil(edges.max() / step + shift - 1e-6)
    if periodic:
        first = round(axis.centres.min() / step) if shift else round(edges.min() / step)
        last = first + round(360 / step)
    if last - first > LARGEST_SIDE:
        raise InputError(f"that resolution needs {last - first:,} cells along {axis.dim}; ask for a coarser one")
    result = Axis.of_edges(axis.dim, (np.arange(first, last + 1) - shift) * step, axis.name)
    return result if edges[-1] > edges[0] else result.reversed()


def longitude_span(lon: np.ndarray) -> tuple[float, float]:
    """The west and east of the shortest arc that holds those longitudes; -180 and 180 if they go all round."""
    ordered = np.sort(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() < 20:
        return -180, 180
    west = (ordered[(gaps.argmax() + 1) % len(ordered)] + 180) % 360 - 180
    return west, west + 360 - gaps.max()


def _covering(sources: Sequence[Grid], step: float) -> Grid:
    """A latitude-longitude grid around projected or curvilinear ones."""
    for source in sources:
        if step * METRES_PER_DEGREE * LARGEST_FACTOR < min(source.spacing):
            raise InputError(f"{step:g}° is over {LARGEST_FACTOR} times finer than the input ({source.describe()})")
    lat, lon = np.concatenate([np.reshape(source.corners(), (2, -1)) for source in sources], 1)
    west, east = longitude_span(lon)
    periodic = bool(east - west == 360)
    south, north = np.nanmin(lat), np.nanmax(lat)
    spans = (
        np.array([-90 if periodic and south < -85 else south, 90 if periodic and north > 85 else north]),
        np.array([west, east]),
    )
    y, x = (
        _aligned(Axis.of_edges(name, np.array([0.0, 1.0]), name), span, step, wraps)
        for name, span, wraps in zip(("lat", "lon"), spans, (False, periodic), strict=True)
    )
    return _on_earth(Grid(y, x, Geographic(), angular=True, periodic=periodic))
