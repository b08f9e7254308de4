"""Steps one after another, with no file between them: each reads the chunks of the one before as it needs them."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from climdown.dataset import Described, Selection
from climdown.engine.chunks import Chunks
from climdown.engine.guard import guarded
from climdown.engine.plan import Plan, Step
from climdown.variables.describing import describe
from climdown.variables.quantity import Quantity, of_space

_log = logging.getLogger(__name__)
_FEW = 0.25  # of a grid's cells


def plan_chain(steps: Sequence[Step], data: Described, command: str = "", selections: Sequence[Selection] = ()) -> Plan:
    """The plan of the last step. Filling it computes those chunks of the earlier ones that it needs, about once.

    `selections`, if given, cuts the input of each step after the first.
    """
    plan, links = steps[0].plan(data), list[Chunks]()
    for step, selection in itertools.zip_longest(steps[1:], selections, fillvalue=Selection()):
        assert isinstance(step, Step) and isinstance(selection, Selection)
        links.append(Chunks(plan, links[-1] if links else None, partial(guarded, data=data), bool(selection.bbox)))
        known = _quantities(plan, data)
        # These two state in their output what each value covers, so the user's words about time have been spent.
        kept = of_space if plan.operation in ("downscale", "interpolate") else list
        kinds = {name: own for name, words in data.selection.kinds.items() if name in known and (own := kept(words))}
        data = Described(links[-1].dataset(command), replace(selection, kinds={**kinds, **selection.kinds}), known)
        plan = step.plan(data)
    if not links:
        return guarded(plan, data)

    links[-1].serve(plan.template, plan.producers)
    for link, reader in zip(links, steps[1:], strict=True):
        if reader.name == "sample" and link.share_used < _FEW:
            _log.warning("%s makes whole maps of which sample reads little; put [sample] first", link.plan.operation)
    return replace(
        guarded(plan, data),
        memory=plan.memory + sum(link.plan.memory for link in links),
        kept=plan.kept + sum(link.kept for link in links),
        earlier=tuple(
            replace(link.plan, afterwards=link.plan.afterwards and partial(link.plan.afterwards, link.wanted))
            for link in links
        ),
        given=data,
    )


def _quantities(plan: Plan, data: Described) -> Mapping[str, Quantity]:
    """What the plan's variables are, so that the next step need compute no maps to tell."""
    fields, variables = data.with_stations().fields, plan.template.variables
    known = {name: field.quantity for name, field in fields.items() if name in plan.chunks}
    for first, *others in (producer.names for producer in plan.producers):
        for name in set(others) - set(known):  # a mean that is made of its extremes
            if first in known and variables[name].attrs.get("units") == variables[first].attrs.get("units"):
                known[name] = replace(known[first], physical=describe(name, variables[name]).physical)
    return known
