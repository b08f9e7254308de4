"""`climdown forecast`."""

from typing import Annotated

from typer import Context, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.execution.resources import tune_process


def forecast(
    context: Context,
    model: Annotated[str, Option(metavar="PATH", help="A checkpoint from `climdown train --task forecast`.")],
    inputs: o.Inputs = None,
    steps: Annotated[int, Option(metavar="N", min=1, max=10**6, help="How many steps to forecast.")] = 5,
    factor: Annotated[int, Option(metavar="F", min=1, max=64, help="Write cells that are F times finer.")] = 1,
    output: o.Out = None,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Forecast the steps that follow the input's last ones, at any resolution.

    Example: climdown forecast coarse.nc --model temp.safetensors --steps 5 --factor 4 -o next.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of, refine_files
    from climdown.execution.engines import Engine
    from climdown.forecasting.planning import Request, plan_forecast

    request, selection = Request(model, steps, factor, device), o.selection(variables, bbox, period, missing, kinds)
    refine_files(
        inputs,
        selection.missing,
        [],
        lambda ds: plan_forecast(ds, selection, request),
        None,
        output_of(output, overwrite, resume),
        Engine(threads, None, scheduler),
        False,
        context.obj,
    )
