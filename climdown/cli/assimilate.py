"""`climdown assimilate`."""

from typing import Annotated

from typer import Context, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.execution.resources import tune_process


def assimilate(
    context: Context,
    inputs: o.Inputs = None,
    factor: Annotated[int, Option(metavar="F", min=1, max=256, help="Solve on cells that are F times finer.")] = 4,
    time_factor: Annotated[
        int, Option(metavar="F", min=1, max=1000, help="Write F steps for each one that is observed.")
    ] = 1,
    output: o.Out = None,
    rayleigh: Annotated[
        float | None, Option("--ra", metavar="RA", help="The solver's Rayleigh number; by default the input's.")
    ] = None,
    prandtl: Annotated[
        float | None, Option("--pr", metavar="PR", help="Its Prandtl number; by default the input's, or 0.7.")
    ] = None,
    nudging: Annotated[
        float | None, Option(metavar="MU", help="How hard it is pulled; by default 1 over the input's time step.")
    ] = None,
    step: o.TimeStep = None,
    variables: o.Variables = None,
    period: o.Period = None,
    missing: o.Missing = None,
    members: o.Members = None,
    obs_noise: o.ObsNoise = 0.0,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Recover fine convection by nudging the solver towards coarse observations of u, v and temperature.

    Example: climdown assimilate observed.nc --factor 4 --time-factor 4 --ra 1.3e5 -o fine.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of, refine_files
    from climdown.execution.engines import Engine
    from climdown.execution.ensembles import Ensemble
    from climdown.flows.assimilating import Request, plan_assimilation

    request = Request(
        factor, time_factor, rayleigh, prandtl, nudging, step, Ensemble(members, obs_noise, 0, seed), device
    )
    selection = o.selection(variables, None, period, missing, None)
    refine_files(
        inputs,
        selection.missing,
        [],
        lambda ds: plan_assimilation(ds, selection, request),
        None,
        output_of(output, overwrite, resume),
        Engine(threads, None, scheduler),
        False,
        context.obj,
    )
