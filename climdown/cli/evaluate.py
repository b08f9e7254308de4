"""`climdown evaluate`."""

import json
import shlex
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import tune_process
from climdown.errors import InputError


def evaluate(
    context: Context,
    fine: Annotated[
        list[str] | None, Argument(metavar="FINE...", help="The data to treat as truth.", show_default=False)
    ] = None,
    factor: Annotated[int | None, Option(metavar="F", min=2, help="Coarsen in space by this whole factor.")] = None,
    every: Annotated[
        str | None, Option(metavar="DURATION", help="Coarsen in time to this step, like 6h or 1d.")
    ] = None,
    time_factor: Annotated[
        int | None, Option(metavar="F", min=1, help="With --factor, also keep only one step in F, as for cdanet.")
    ] = None,
    models: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|PATH",
            help="A model to score beside the bundled and plain ones. May be repeated.",
        ),
    ] = None,
    as_json: o.Json = False,
    report: Annotated[
        Path | None,
        Option(metavar="OUT.html", help="Also write one page with the scores, their pictures, and how they were made."),
    ] = None,
    static: o.Static = None,
    no_terrain: o.NoTerrain = False,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    members: Annotated[
        int | None, Option(metavar="N", min=2, help="Also score each model as an ensemble of N members.")
    ] = None,
    obs_noise: o.ObsNoise = 0.0,
    weight_noise: o.WeightNoise = 0.0,
    sweep_obs: Annotated[
        str | None, Option("--sweep-obs-noise", metavar="S,S,...", help="Score the ensemble at each of these levels.")
    ] = None,
    sweep_weight: Annotated[
        str | None,
        Option("--sweep-weight-noise", metavar="S,S,...", help="And at each of these, in every combination."),
    ] = None,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    quiet: o.Quiet = False,
) -> None:
    """Coarsen data, refine it again with each model, and score the results.

    Example: climdown evaluate fine.nc --factor 4 --model local.safetensors --report report.html
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.engine.workers import Engine
    from climdown.evaluation import report as reporting
    from climdown.evaluation import scoring
    from climdown.evaluation.scoring import Evaluation
    from climdown.io.destination import replacing, require_writable
    from climdown.io.reading import input_paths
    from climdown.steps.ensembles import Ensemble

    request = Evaluation(
        factor,
        every,
        models or (),
        static or (),
        not no_terrain,
        device,
        Ensemble(members, obs_noise, weight_noise, seed),
        time_factor,
        (_levels(sweep_obs), _levels(sweep_weight)),
    )
    if time_factor:
        from climdown.research.spacetime import Spacetime

        request = replace(request, in_space=partial(Spacetime, time_factor=time_factor))
    paths = input_paths(fine or ())
    if report:
        require_writable(report, paths, overwrite)
    with terminal.progress("evaluate") as update:
        results = scoring.evaluate(
            paths, o.selection(variables, bbox, period, missing, kinds), request, Engine(threads), update
        )
    command = shlex.join(["climdown", *context.obj])
    if as_json:
        print(json.dumps(reporting.as_json(results, request, command), indent=2))
    for number, result in enumerate(() if as_json else results):
        print("\n" * bool(number) + (f"{result.label} ({result.units})" if result.units else result.label))
        terminal.print_table(*reporting.table(result))
        print()
        terminal.print_table(*reporting.distribution(result))
        for line in reporting.ranks(result):
            print(line)
        for model, sweep in result.sweeps.items():
            print(f"\n{model}: the members' RRMSE in percent")
            terminal.print_table(*sweep.table())
            print(sweep.summary())
    if report:
        with replacing(report) as file:
            file.write(reporting.as_html(results, request, command).encode())
        terminal.say(f"wrote {report}")


def _levels(text: str | None) -> list[float]:
    try:
        return sorted({float(level) for level in o.split_commas([text or ""])})
    except ValueError:
        raise InputError(f"a sweep takes levels of noise like 0,0.01,0.1, not {text!r}") from None
