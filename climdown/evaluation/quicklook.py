"""A quick look at an output beside its input: one field as maps, or series at stations."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from climdown.arrays import load
from climdown.dataset import Described, Field, Selection, require_gridded
from climdown.errors import InputError
from climdown.evaluation.figures import Line, Panel, maps, series
from climdown.grids.grid import Grid
from climdown.grids.targets import share_axes
from climdown.io.cf import read_records
from climdown.io.tables import iso_dates
from climdown.variables.quantity import Timing
from climdown.variables.timeaxis import TimeAxis

_log = logging.getLogger(__name__)
_MOST_STATIONS, _MOST_LINES = 6, 20
Box = Sequence[float]


def look(
    output: xr.Dataset,
    given: xr.Dataset | None,
    name: str | None = None,
    index: int | None = None,
    bbox: Box | None = None,
    ids: Sequence[str] = (),
    period: Sequence[str] | None = None,
) -> Figure:
    """`given` is the input of any of the steps that made `output`. Series can do without it."""
    records = read_records(output.attrs)
    records = records[min(len(read_records(given.attrs if given is not None else {})), len(records) - 1) :]
    made = Described(output).with_stations()
    selection = Selection(**records[0].options.get("selection", {}))
    inputs = None if given is None else Described(given, selection).with_stations()
    name = name or next((n for n in (inputs or made).fields if n in made.fields), next(iter(made.fields)))
    require_gridded([name], made.fields)
    if inputs is not None:
        require_gridded([name], inputs.fields)
    made = made.select(variables=[name], bbox=bbox, time=period)
    label = f"{name} {made.fields[name].variable.attrs.get('units', '')}"
    if made.fields[name].stations:
        panels = _at_stations(made.fields[name], inputs.fields[name] if inputs else None, ids)
        return series({title: _during(lines) for title, lines in panels.items()} if period else panels, label)
    if inputs is None:
        raise InputError("a map is drawn beside its input; name that with --against")
    if ids:
        raise InputError("--id chooses among stations, and this output is a grid; use --bbox")
    fine = made.fields[name]
    coarse = _around(inputs, name, fine.grid)
    in_time = any("step" in own.options or own.options.get("time_factor", 1) > 1 for own in records)
    shared = share_axes(coarse.grid, fine.grid)
    fields = _panels(coarse, fine, index, in_time)
    amounts = in_time and fine.time is not None and fine.sampling.timing in (Timing.SUM, Timing.RUNNING_TOTAL)
    frame = fine.grid if shared else None
    return maps(dict(fields), label, shared=shared, frame=frame, apart=fields[1][0] if amounts else None)


def look_at_table(
    path: Path, name: str | None = None, ids: Sequence[str] = (), period: Sequence[str] | None = None
) -> Figure:
    """The series in a CSV that climdown wrote."""
    try:
        columns = list(head := pd.read_csv(path, nrows=20_000, dtype=str, keep_default_na=False))
        if columns[:2] != ["id", "time"] or len(columns) < 3:
            raise InputError(f"{path} does not begin with the columns id and time, as a table from climdown does")
        require_gridded([name := name or _first_variable(head)], columns[2:])
        table = pd.read_csv(path, usecols=["id", "time", name], dtype="category", keep_default_na=False)
        values = pd.to_numeric(table[name].cat.categories).to_numpy("f8")[table[name].cat.codes]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the table {path}: {error}") from None
    if period:
        first, last = (text.replace(" ", "T") for text in period)
        kept = [stamp for stamp in table["time"].cat.categories if first <= stamp and stamp[: len(last)] <= last]
        if not (within := table["time"].isin(kept).to_numpy()).any():
            raise InputError(f"no time step lies between {first} and {last}; write dates like 2019-03-21")
        table, values = table[within], values[within]
    panels, names = {}, list(table["id"].unique())
    for row in _chosen(names, ids):
        own = (table["id"] == names[row]).to_numpy()
        stamps = list(table["time"][own].unique())
        times = _calendar_times(stamps) if "T" in stamps[0] else np.array(stamps, "f8")
        panels[names[row]] = {"output": (times, values[own].reshape(len(stamps), -1)[:, :_MOST_LINES])}
    return series(panels, name)


def _first_variable(table: pd.DataFrame) -> str:
    """The columns of other dimensions come before it, and are the same at every site and time."""
    columns = [str(column) for column in table.columns[2:] if not column.endswith("_covered")]
    varied = table.groupby(table.groupby(["id", "time"]).cumcount())[columns].nunique().max()
    return next((column for column in columns if varied[column] > 1), columns[-1])


def _during(lines: dict[str, Line]) -> dict[str, Line]:
    """Cut to the times of the first."""
    first, last = next(iter(lines.values()))[0][[0, -1]]
    kept = {name: (times >= first) & (times <= last) for name, (times, _) in lines.items()}
    return {name: (times[kept[name]], values[kept[name]]) for name, (times, values) in lines.items()}


def _panels(coarse: Field, fine: Field, index: int | None, in_time: bool) -> list[tuple[str, Panel]]:
    """In space, the same step of both. In time, an output step between the two given ones around it."""
    steps = len(fine.time.seconds) if fine.time else 1
    if index is None:
        index = min(round(steps / len(coarse.variable) / 2), steps - 1) if in_time else 0
    if not 0 <= index < steps:
        raise InputError(f"--index must lie between 0 and {steps - 1}")
    if in_time and coarse.time and fine.time:
        before = int(np.searchsorted(coarse.time.seconds, fine.time.seconds[index], "right")) - 1
        before = max(min(before, len(coarse.variable) - 2), 0)
        return [_panel("input", coarse, before), _panel("output", fine, index), _panel("input", coarse, before + 1)]
    given_step = index
    if coarse.time and fine.time:  # a forecast's steps are not the input's
        given_step = int(np.abs(coarse.time.seconds - fine.time.seconds[index]).argmin())
    return [_panel("input", coarse, given_step), _panel("output", fine, index)]


def _panel(role: str, field: Field, step: int) -> tuple[str, Panel]:
    index = [step if field.time and axis == 0 else 0 for axis in range(field.variable.ndim - 2)]
    when = f", step {step}" * bool(field.time)
    if field.time and field.time.dated:
        whole, fraction = divmod(round(field.time.seconds[step], 3), 1)  # simulations step in parts of a second
        when = f", {field.time.units.format(whole)}" + f" + {fraction:.3g} s" * bool(fraction)
    return f"{role}{when}", (field.grid, load(field.variable[tuple(index)]).astype("f4"))


def _around(inputs: Described, name: str, fine: Grid) -> Field:
    """The input's cells in and next to the output's region, so that they alone set the colours."""
    whole = inputs.fields[name]
    if fine.placement is None or whole.grid.placement is None or (fine.periodic and not fine.geographic):
        return whole
    rows, columns = (np.linspace(0, size - 1, 200).astype(int) for size in fine.shape)
    lat, lon = fine.lat_lon(rows, columns)
    if not fine.geographic:
        middle = np.nan_to_num(lon[100, 100])
        lon = (lon - middle + 180) % 360 - 180 + middle
    down, along = (1.1 * metres / 111e3 for metres in whole.grid.spacing)
    along = 1.1 * whole.grid.x.step if whole.grid.geographic else along / np.cos(np.deg2rad(np.nanmax(np.abs(lat))))
    west, east = np.nanmin(lon) - along, np.nanmax(lon) + along
    if east - west >= 360:
        west, east = (fine.x.edges.min(), fine.x.edges.min() + 360) if fine.geographic else (-180, 180)
    box = west, max(np.nanmin(lat) - down, -90), east, min(np.nanmax(lat) + down, 90)
    return inputs.select(variables=[name], bbox=box).fields[name]


def _at_stations(made: Field, given: Field | None, ids: Sequence[str]) -> dict[str, dict[str, Line]]:
    assert made.stations is not None
    names = made.stations.ids or [str(row + 1) for row in range(len(made.grid.y))]
    panels = {}
    for row in _chosen(names, ids):
        panels[names[row]] = {"output": _line(made, row, 0)}
        if given is not None and given.time and (cell := _cell_of(given, made, row)):
            panels[names[row]]["input" if given.stations else "the input's cell"] = _line(given, *cell)
    return panels


def _chosen(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(f"no station {unknown[0]!r}; the output has {', '.join(names[:20])}")
    if not wanted and len(names) > _MOST_STATIONS:
        _log.info("drawing the first %d of %d stations; choose others with --id", _MOST_STATIONS, len(names))
    return [names.index(name) for name in wanted or names[:_MOST_STATIONS]]


def _cell_of(given: Field, made: Field, row: int) -> tuple[int, int] | None:
    """The input's row and column at one of the output's stations."""
    assert made.stations is not None
    if given.stations:
        theirs, ours = (own.ids or range(len(own.y)) for own in (given.stations, made.stations))
        return next(((i, 0) for i, name in enumerate(theirs) if name == ours[row]), None)
    if given.grid.placement is None or made.grid.placement is None:
        return None
    down, along = (float(i.ravel()[0]) for i in given.grid.locate(*made.grid.lat_lon(slice(row, row + 1))))
    return (int(down), int(along)) if 0 <= down < len(given.grid.y) and 0 <= along < len(given.grid.x) else None


def _line(field: Field, row: int, column: int) -> Line:
    assert field.time is not None
    values = load(field.variable[..., row, column])
    return _times(field.time), values.reshape(len(values), -1)[:, :_MOST_LINES]


def _times(axis: TimeAxis) -> np.ndarray:
    return _calendar_times(iso_dates(axis.seconds, axis.units)) if axis.dated else axis.units.numbers(axis.seconds)


def _calendar_times(stamps: Sequence[str]) -> np.ndarray:
    """Dates of any calendar, placed in the usual one: a February of 30 days is squeezed into its own."""
    months = np.array([stamp[:-12] for stamp in stamps], "M8[M]")
    days = np.array(
        [int(s[-11:-9]) - 1 + (int(s[-8:-6]) + int(s[-5:-3]) / 60 + int(s[-2:]) / 3600) / 24 for s in stamps]
    )
    usual = ((months + 1).astype("M8[D]") - months.astype("M8[D]")).astype("f8")
    longest = pd.Series(np.floor(days) + 1).groupby(months.astype("i8")).transform("max").to_numpy()
    return months.astype("M8[s]") + np.round(days * np.minimum(usual / longest, 1) * 86400).astype("m8[s]")
