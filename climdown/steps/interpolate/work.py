"""Sharing a dataset's series out among the fillers: which are made together, by what, and in what chunks."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr

from climdown.engine.plan import Producer, leading_chunks
from climdown.engine.workers import require_device
from climdown.errors import InputError
from climdown.grids.tiles import TILE, even_length
from climdown.io.cf import free_name
from climdown.io.checkpoints import Checkpoint, is_bundled
from climdown.io.static import Static, read_terrain
from climdown.physics.showers import Showers
from climdown.steps.ensembles import Ensemble
from climdown.steps.interpolate.companions import carrying, find_winds, moist_group
from climdown.steps.interpolate.courses import (
    Course,
    course_of,
    covers_days,
    find_courses,
    guessed,
    needs_ground,
    together,
)
from climdown.steps.interpolate.days import DayFiller, parts_of_day
from climdown.steps.interpolate.filling import HALO, Filler
from climdown.steps.interpolate.raining import rains
from climdown.steps.interpolate.schedule import Schedule, Series
from climdown.terrain.fields import Terrain
from climdown.terrain.globe import LATEST_EDITION
from climdown.variables.calendars import DAY, HOUR
from climdown.variables.extremes import Ordered
from climdown.variables.physical import Physical
from climdown.variables.quantity import Kind, Timing

if TYPE_CHECKING:
    from climdown.steps.interpolate.estimating import Estimator

_log = logging.getLogger(__name__)
_MOST_DAYS = 730  # in a chunk
_SHOWERY_DAYS = 4  # at least, since each chunk of showers works out two more


class Options(Protocol):
    """What is read here of the step `Interpolate`."""

    @property
    def model(self) -> str | Path: ...
    @property
    def static(self) -> Sequence[Static]: ...
    @property
    def terrain(self) -> bool: ...
    @property
    def device(self) -> str: ...
    @property
    def ensemble(self) -> Ensemble: ...
    @property
    def tile(self) -> int | None: ...
    @property
    def revision(self) -> int: ...


class Work:
    """The `producers` of those series, and the `memory` that the largest needs.

    `added` names the variables that the input lacks, each with the minimum and maximum that it is made from.
    `cells` is the usual number of values in a chunk.
    """

    def __init__(
        self,
        step: Options,
        ds: xr.Dataset,
        series: Mapping[str, Series],
        cycles: Sequence[Ordered],
        schedules: Mapping[str, Schedule],
        model: Checkpoint | None,
        cells: int,
    ) -> None:
        self.step, self.ds, self.series, self.schedules, self.model, self.cells = (
            step,
            ds,
            series,
            schedules,
            model,
            cells,
        )
        self.producers: list[Producer] = []
        self.added: dict[str, tuple[str, str]] = {}
        self.memory = 0
        self._grounds: dict[object, np.ndarray] = {}
        self._check_device()
        self._showery = self._find_showery()
        self.showers = Showers.of(model.header.training if model else {}) if step.ensemble.textured else None
        self._joint = step.revision > 1 and step.model != "linear"  # whether variables know of each other
        self._winds = find_winds(ds, series) if self._joint else []
        groups = self._daily_groups() if self._joint else []
        edition = model.header.terrain_edition if model else LATEST_EDITION
        grounded = model or any(map(needs_ground, groups))
        self.terrain: Terrain | None = read_terrain(step.static, edition) if grounded and step.terrain else None
        for grid in {id(one.field.grid): one.field.grid for one in series.values()}.values():
            if self.terrain and self.terrain.reaches(grid):
                self.terrain.require_cover(grid)

        for group in groups:
            self._add_daily(group)
        taken = {name for producer in self.producers for name in producer.names}
        for cycle in cycles:
            if taken.isdisjoint(names := tuple(filter(None, cycle))):
                self._add(names, cycle)
                taken.update(names)
        for moist in self._moist_groups(taken) if self._joint else ():
            self._add(names := tuple(course.given[0] for course in moist), None, moist)
            taken.update(names)
        for name in series:
            if name not in taken:
                self._add((name,), None)

    def varies(self, name: str) -> bool:
        """Whether that variable has members: all do with noise, and without it precipitation alone."""
        return bool(self.step.ensemble.members) and (not self.showers or name in self._showery)

    def _find_showery(self) -> set[str]:
        """Precipitation in totals of a day or less, for which the showers were learned."""
        lengths = {
            name: np.diff(one.axis.seconds)[one.joined] if one.intervals is None else np.diff(one.intervals)
            for name, one in self.series.items()
            if rains(one.field.quantity) and one.timing in (Timing.SUM, Timing.MEAN, Timing.RUNNING_TOTAL)
        }
        longest = {name: own.max(initial=0) for name, own in lengths.items()}
        found = {name for name, length in longest.items() if length <= DAY + HOUR}
        if self.step.ensemble.textured and not found:
            raise InputError(
                "members in time are showers, and the input has no precipitation in totals or means of a day or less; "
                "for other members add --obs-noise or --weight-noise"
            )
        smooth = sorted(name for name in found if longest[name] > HOUR)
        if smooth and not self.step.ensemble.members and self.step.model != "linear":
            _log.info("%s: one smooth best guess, with weak peaks; --members N gives showers", ", ".join(smooth))
        return found

    def _daily_groups(self) -> list[list[Course]]:
        alike: defaultdict[object, dict[str, Series]] = defaultdict(dict)
        for name, one in self.series.items():
            if one.intervals is not None and one.field.quantity.kind is Kind.CONTINUOUS and covers_days(one):
                alike[one.field.variable.dims, one.intervals.tobytes()][name] = one
        groups = []
        for series in alike.values():
            first = next(iter(series.values()))
            if parts_of_day(first, self.schedules[first.axis.dim]):
                courses = find_courses(self.ds, series)
                if self.step.ensemble.obs_noise or self.step.ensemble.weight_noise:  # those act on the network
                    courses = [course for course in courses if course.ranged]
                groups += together(courses)
        return groups

    def _moist_groups(self, taken: set[str]) -> list[list[Course]]:
        alike = defaultdict(list)
        for name, one in self.series.items():
            if name not in taken and one.timing is Timing.INSTANT:
                alike[one.field.variable.dims].append(course_of(self.ds, Ordered(None, name, None), one.field))
        return [group for courses in alike.values() if (group := moist_group(courses))]

    def _add_daily(self, group: list[Course]) -> None:
        low, middle, high = group[0].names
        if low and high and not middle and group[0].quantity.physical is Physical.AIR_TEMPERATURE:
            name = free_name(self.ds, "tas")
            if name not in self.added:
                group, self.added[name] = [replace(group[0], added=name), *group[1:]], (low, high)
        series = {name: self.series[name] for course in group for name in course.given}
        one = next(iter(series.values()))
        schedule, varies = self.schedules[one.axis.dim], self.varies(one.field.name)
        if (names := guessed(group)) and one.field.grid.placement and one.axis.dated:
            _log.warning(
                "the daily cycle of %s is a guess from the sun; give tasmin and tasmax too, for the true one",
                ", ".join(names),
            )
        parts, showers = parts_of_day(one, schedule), self.showers if varies else None
        assert parts is not None
        ensemble, terrain = self.step.ensemble if varies else Ensemble(), self.terrain if needs_ground(group) else None
        filler = DayFiller(group, series, schedule, parts, terrain, ensemble, showers)
        chunks = self._daily_chunks(one, schedule, varies, _SHOWERY_DAYS if showers else 1)
        outputs = (*series, *(course.added for course in group if course.added))
        self.producers.append(Producer(outputs, chunks, filler, needs=filler.needs))
        self.memory = max(self.memory, math.prod(chunks) * (8 * len(outputs) + 8) + (100 << 20))

    def _add(self, names: tuple[str, ...], cycle: Ordered | None, moist: Sequence[Course] = ()) -> None:
        step, one = self.step, self.series[names[0]]
        grid, schedule, varies = one.field.grid, self.schedules[one.axis.dim], self.varies(names[0])
        tile = step.tile or (None if max(grid.shape) <= 3 * TILE else 2 * TILE)
        filler = Filler(
            {name: self.series[name] for name in names},
            cycle,
            schedule,
            self._estimator,
            self.terrain if self.model and not one.field.stations else None,
            step.ensemble if varies else Ensemble(),
            tile,
            step.revision,
            self.showers if varies else None,
            moist,
            {name: wind for name in names if (wind := carrying(self.ds, self.series[name], self._winds))},
            self._grounds,
        )
        chunks = self._chunks(one, schedule, varies)
        self.producers.append(Producer(names, chunks, filler, needs=filler.needs))
        tile_cells = math.prod(min(size, tile or size) + 2 * HALO for size in grid.shape)
        network = (3000 * bool(self._estimator) + 10_000 * bool(filler.showers)) * tile_cells
        self.memory = max(self.memory, 40 * math.prod(chunks) * len(names) + 50 * math.prod(chunks[1:]) + network)

    def _check_device(self) -> None:
        """A device that is not there, and damaged weights, are refused before anything is written."""
        if self.step.device not in ("auto", "cpu"):
            if self.step.model == "linear":
                raise InputError("linear runs on the CPU alone; leave --device out")
            require_device(self.step.device)
        if self.model:
            self.model.tensors()

    @cached_property
    def _estimator(self) -> Estimator | None:
        """Made only when it is needed, since it imports torch."""
        if self.step.model == "linear":
            return None
        from climdown.steps.interpolate.estimating import Estimator

        # The bundled network's weights hardly change within an interval; one trained on a region's hours may know more.
        once = self.step.revision > 1 and self.model is not None and is_bundled(self.step.model, self.model)
        return Estimator(self.model, self.step.device, self.step.ensemble, once)

    def _chunks(self, one: Series, schedule: Schedule, members: bool) -> tuple[int, ...]:
        """Whole input intervals at a time, so that few are worked out twice."""
        shape, count, ratio = one.field.variable.shape, len(schedule.stamps), _ratio(one, schedule)
        fields = max(self.cells // math.prod(shape[-2:]), 1)
        inner = leading_chunks(shape[1:-2], fields // (4 * ratio))
        steps = max(fields // math.prod(inner) // ratio, 1) * ratio
        return min(steps, count, max(16 * fields, 1)), *([1] if members else []), *inner, *shape[-2:]

    def _daily_chunks(self, one: Series, schedule: Schedule, members: bool, fewest: int) -> tuple[int, ...]:
        """Whole days, and whole fields unless the `fewest` days of those are large."""
        (_, *layers, rows, columns), ratio = one.field.variable.shape, _ratio(one, schedule)
        fields = self.cells // (rows * columns)
        inner = leading_chunks(layers, fields // (4 * ratio))
        days = min(max(fields // math.prod(inner) // ratio, fewest), _MOST_DAYS)
        rows = even_length(rows, max(4 * self.cells // (days * ratio * columns), 1))
        return min(days * ratio, len(schedule.stamps)), *([1] if members else []), *inner, rows, columns


def _ratio(one: Series, schedule: Schedule) -> int:
    """How many new steps there are to a given one."""
    if len(schedule.stamps) < 2:
        return 1
    given = np.diff(one.axis.seconds if len(one.axis.seconds) > 1 or one.intervals is None else one.intervals)
    return max(round(np.median(given) / np.median(np.diff(schedule.stamps))), 1)
