"""The step `adjust`: from its options and a described scenario to the plan of a copy without the model's bias."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr

from climdown.dataset import Described
from climdown.engine.plan import Plan, Step
from climdown.errors import InputError
from climdown.io.reading import input_paths, open_input
from climdown.steps.accumulation import per_step
from climdown.steps.adjust.inputs import Inputs
from climdown.steps.adjust.matching import match_variables
from climdown.steps.adjust.output import METHOD_NAME, empty_output, promises, verify
from climdown.steps.adjust.refining import is_finer, refined
from climdown.steps.listed import as_listed
from climdown.variables.conservation import Verdict

_log = logging.getLogger(__name__)
Source = str | Path | xr.Dataset


@dataclass(frozen=True)
class Adjust(Step):
    """`reference` and `historical` are each one dataset, or the files of one.

    `match` gives the reference's name for a variable of the model, and `train` the first and last year to learn from.
    `model` is that of `downscale`, for a reference that is finer. `report` is a page to write afterwards.
    """

    reference: Source | Sequence[Source]
    historical: Source | Sequence[Source]
    grid: str = "reference"
    match: Mapping[str, str] = field(default_factory=dict)
    train: Sequence[int] | None = None
    model: str | Path = "dfno"
    seed: int = 0
    report: str | Path | None = None

    name: ClassVar[str] = "adjust"

    def __post_init__(self) -> None:
        if self.grid not in ("reference", "model"):
            raise InputError(f"--grid is reference or model, not {self.grid!r}")
        for option, sources in (("--reference", self.reference), ("--historical", self.historical)):
            if not _listed(sources) or any(isinstance(s, str) and s == "-" for s in _listed(sources)):
                raise InputError(f"{option} needs one or more files")
        if self.train is not None and (len(self.train) != 2 or self.train[0] > self.train[1]):
            raise InputError("--train takes the first year and the last, like 1981 2010")
        if self.seed < 0:
            raise InputError("--seed must not be negative")

    def files(self) -> list[str]:
        return [str(s) for s in (*_listed(self.reference), *_listed(self.historical)) if not isinstance(s, xr.Dataset)]

    def plan(self, data: Described) -> Plan:
        inputs, on_model = self._inputs(data)
        matched = [
            inputs.group(names, held, inputs.fields(names[0])[2 if on_model else 0].grid, warns=self.report is None)
            for names, held in inputs.together()
        ]
        stages = [refined(inputs, group, self.model) if is_finer(group) else (group, group, None) for group in matched]
        groups, audited = [stage[0] for stage in stages], [stage[1] for stage in stages]
        refinings = [stage[2] for stage in stages if stage[2]]

        options = {
            "selection": data.selection.recorded(),
            "reference": _names(self.reference),
            "historical": _names(self.historical),
            "grid": self.grid,
            "match": {name: names[0] for name, names in inputs.names.items()},
            "train": self.train and list(self.train),
            "seed": self.seed,
        } | promises(groups)
        afterwards = None
        if self.report is not None:
            from climdown.steps.adjust.report import write_report

            afterwards = partial(write_report, Path(self.report), list(zip(audited, matched, strict=True)), options)
        plan = Plan(
            self.name,
            empty_output(inputs, matched, on_model, ", ".join(_names(self.reference))),
            [group.producer() for group in groups],
            options,
            " and ".join([METHOD_NAME, *(plan.model_name for plan in refinings[:1])]),
            refinings[0].model_checksum if refinings else None,
            max(group.memory for group in groups) + max((plan.memory for plan in refinings), default=0),
            list(inputs.names),
            sum(plan.kept for plan in refinings),
            afterwards=afterwards,
            masked=True,
        )
        if refinings:
            _log.info("the reference is finer, so both runs are downscaled before the first chunk can finish")
        for caution in dict.fromkeys(inputs.cautions(matched)):
            _log.warning("%s", caution)
        return as_listed(plan)

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        return verify(output, options)

    def _inputs(self, data: Described) -> tuple[Inputs, bool]:
        """With whether the output has the model's places. Only the input that gives those is cut to the region."""
        selection = data.selection
        scenario = per_step(data.with_stations().in_time_order().select(time=None, bbox=None))
        reference, historical = (_opened(own, selection.missing) for own in (self.reference, self.historical))
        names, left_out = match_variables(scenario, reference, historical, self.match)
        modelled, observed = (next(iter(own.fields.values())).stations for own in (scenario, reference))
        on_model = self.grid == "model" or (modelled is not None and (observed is None or modelled.dim is None))
        kinds = {name: words for name, words in selection.kinds.items() if name in names}
        scenario = scenario.select(variables=list(names), kinds=kinds, bbox=selection.bbox if on_model else None)
        reference = reference.select(bbox=None if on_model else selection.bbox)
        written = scenario.select(time=selection.time) if selection.time else scenario
        return Inputs(reference, historical, scenario, written, names, left_out, self.train, self.seed), on_model


def _listed(sources: Source | Sequence[Source]) -> Sequence[Source]:
    return [sources] if isinstance(sources, str | Path | xr.Dataset) else sources


def _opened(sources: Source | Sequence[Source], missing: Sequence[float]) -> Described:
    first, *others = _listed(sources)
    if any(isinstance(source, xr.Dataset) for source in (first, *others)) and others:
        raise InputError("give the reference and the historical run each as one dataset, or as paths")
    ds = first if isinstance(first, xr.Dataset) else open_input(input_paths(map(str, (first, *others))), missing)
    return per_step(Described(ds).with_stations().in_time_order())


def _names(sources: Source | Sequence[Source]) -> list[str]:
    """As the metadata states them: of many files, the first and the last."""
    names = ["dataset" if isinstance(s, xr.Dataset) else Path(s).name for s in _listed(sources)]
    return names if len(names) <= 3 else [names[0], "...", names[-1]]
