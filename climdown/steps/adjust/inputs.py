"""The three inputs, matched: from their descriptions to groups of variables that can be read block by block."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from climdown.dataset import Described, Field
from climdown.grids.grid import Grid
from climdown.steps.adjust import matching
from climdown.steps.adjust.blocks import Group, Variable
from climdown.steps.adjust.mapping import Form, Method
from climdown.steps.adjust.places import Link
from climdown.steps.adjust.seasons import Dates, Periods
from climdown.steps.adjust.staging import Reader
from climdown.variables.extremes import find_ordered
from climdown.variables.physical import Physical
from climdown.variables.quantity import Family
from climdown.variables.units import conversion

ROLES = "reference", "historical run", "input"
# A part and its whole. The first may not pass the second.
_PARTS = {
    Physical.DEW_POINT: Physical.AIR_TEMPERATURE,
    Physical.SNOWFALL: Physical.PRECIPITATION,
    Physical.RAINFALL: Physical.PRECIPITATION,
}
# The largest shift that is trusted: about what 1500 m of height make.
_LIMITS = {Family.TEMPERATURE: (10, "K"), Family.PRESSURE: (150, "hPa")}
_MODEL_NAMES = ("source_id", "model_id", "driving_model_id", "driving_source_id")
_SOUND_YEARS = 10
Held = tuple[str, str, int]


@dataclass(frozen=True, eq=False)
class Inputs:
    """`names` gives each variable's names in the reference and the historical run.

    `left_out` says why others have none. `written` is the scenario cut to the period asked for.
    All of it is ranked, so that the cut changes no value.
    """

    reference: Described
    historical: Described
    scenario: Described
    written: Described
    names: Mapping[str, tuple[str, str]]
    left_out: Mapping[str, str]
    train: Sequence[int] | None
    seed: int
    _links: dict[tuple[object, ...], Link] = field(default_factory=dict)

    def fields(self, name: str) -> tuple[Field, Field, Field]:
        """In the order of `ROLES`."""
        observed, past = self.names[name]
        return self.reference.fields[observed], self.historical.fields[past], self.scenario.fields[name]

    def together(self) -> list[tuple[list[str], list[Held]]]:
        """The sets of variables that must keep an order, each with that order. Any other variable is a set of one."""
        own = {name: self.scenario.fields[name] for name in self.names}
        held = [pair for order in find_ordered({n: f.variable for n, f in own.items()}) for pair in order.outer()]
        plain = {f.quantity.physical: n for n, f in own.items() if f.quantity.physical and not matching.extreme_of(f)}
        for part, whole in _PARTS.items():
            pair = [own[plain[physical]] for physical in (part, whole) if physical in plain]
            if len(pair) == 2 and (matching.is_rain(pair[0]) or len({*map(matching.units_of, pair)}) == 1):
                held.append((plain[part], plain[whole], -1))
        held = [(a, b, sign) for a, b, sign in held if self._layout(a) == self._layout(b)]
        sets = {name: [name] for name in own}
        for name, anchor, _ in held:
            joined = list(dict.fromkeys(sets[anchor] + sets[name]))
            sets |= dict.fromkeys(joined, joined)
        distinct = {names[0]: names for names in sets.values()}.values()
        return [(names, [pair for pair in held if pair[0] in names]) for names in distinct]

    def _layout(self, name: str) -> list[object]:
        return [f.variable.dims for f in self.fields(name)]

    def group(self, names: Sequence[str], held: Sequence[Held], places: Grid, warns: bool) -> Group:
        """Those variables, to be adjusted at `places`. Inputs that do not fit together are refused."""
        reference, historical, scenario = self.fields(names[0])
        observed, past = matching.dates_of(reference, ROLES[0]), matching.dates_of(historical, ROLES[1])
        dates = matching.dates_of(scenario, ROLES[2], past.step)
        matching.require_same_step(dates, observed, ROLES[0])
        matching.require_same_step(dates, past, ROLES[1])
        training = matching.training_steps(observed, past, self.train)
        asked = self.written.fields[names[0]].time
        assert asked is not None and scenario.time is not None
        wanted = np.isin(scenario.time.seconds, asked.seconds)
        steps = *training, matching.trained_steps(dates, past[training[1]], wanted)
        periods = Periods(observed[steps[0]], past[steps[1]], dates[steps[2]], self.seed)
        variables = {name: self._variable(name, places, steps, periods) for name in names}

        shifted = {n: self.scenario.fields[n].variable for n in names if variables[n].method == Method()}
        ordered = [name for order in find_ordered(shifted)[:1] for name in order if name]
        layers = matching.layers_of(scenario)
        return Group(variables, places, layers, periods, np.flatnonzero(wanted[steps[2]]), ordered, held, warns)

    def cautions(self, groups: Sequence[Group]) -> Iterator[str]:
        """What the user should know of inputs that do fit."""
        yield from (f"{name} is left out, since {reason}" for name, reason in self.left_out.items())
        for key in _MODEL_NAMES:
            models = [own.source.attrs.get(key) for own in (self.scenario, self.historical)]
            if all(isinstance(model, str) for model in models) and models[0] != models[1]:
                yield f"the input is of {models[0]} and the historical run of {models[1]}, whose bias is another"
        for name in self.names:
            units = [matching.units_of(own) for own in self.fields(name)]
            for own, role, given in zip(self.fields(name), ROLES, units, strict=True):
                if not given and (assumed := units[2] or units[0]):
                    yield f"{own.name} of the {role} has no units, and is taken to be in {assumed}"
        for group in groups:
            periods, asked = group.periods, self.written.fields[next(iter(group.variables))]
            if (years := periods.reference.years) < _SOUND_YEARS - 0.25:
                yield f"only {years:.2g} years are there to train on, so weather will pass for bias; 30 are usual"
            if periods.short:
                yield "the input is too short for quantiles of its own, so its change is not kept; give 30 years"
            if len(group.written) < len(asked.variable):
                months = periods.reference.month_names()
                yield f"only {months} are written, as the reference and the historical run share no other month"

    def link(self, source: Grid, target: Grid, roles: tuple[str, str]) -> Link:
        """`Link.between`, worked out once for all variables on the same grids."""
        key = source.key, target.key
        if key not in self._links:
            self._links[key] = Link.between(source, target, roles)
        return self._links[key]

    def _variable(self, name: str, places: Grid, steps: Sequence[np.ndarray], periods: Periods) -> Variable:
        fields = reference, _, scenario = self.fields(name)
        method = matching.method_for(scenario, reference, periods.scenario.step)
        assumed = matching.units_of(scenario) or matching.units_of(reference)
        units = assumed if method.dry is None else matching.RAIN_UNITS

        def reader(index: int, data: Described, dates: Dates) -> Reader:
            own, role = fields[index], ROLES[index]
            link = self.link(own.grid, places, (role, ROLES[0] if index else ROLES[2]))
            scale, offset = matching.scale_of(own, dates, units, assumed, role)
            layers = matching.match_layers(scenario, self.scenario, own, data, role)
            return Reader(own.variable, link, steps[index], scale, offset, layers, _stored_chunks(own, data))

        of_scenario = reader(2, self.scenario, periods.scenario)  # first, so that a refusal speaks of the input
        readers = reader(0, self.reference, periods.reference), reader(1, self.historical, periods.historical)
        size, known = _LIMITS.get(scenario.quantity.family, _LIMITS.get(reference.quantity.family, (0, "")))
        limit = conversion(known, units) if size and method.form is Form.ADDITIVE else None
        back = of_scenario.scale.astype("f4"), np.float32(of_scenario.offset)
        return Variable(name, reference.name, method, units, limit and size * limit[0], (*readers, of_scenario), back)


def _stored_chunks(own: Field, data: Described) -> list[int]:
    """Along each of the field's dimensions, how much must be read to get at one value."""
    stored, sizes = data.ds.variables[own.name], own.variable.sizes
    time = own.variable.dims[0]
    if stored.chunks or (stored.encoding.get("preferred_chunks") and not stored._in_memory):
        chunks = {d: max(c) for d, c in stored.chunksizes.items()} or stored.encoding["preferred_chunks"]
    elif stored._in_memory or stored.dims[-1] == time:
        chunks = dict.fromkeys(sizes, 1) | {time: sizes[time]}
    else:
        chunks = {time: 1}
    return [min(chunks.get(dim, 1 if dim == time else size), size) for dim, size in sizes.items()]
