"""`climdown forecast`, `assimilate` and `simulate`: the commands of the papers' experiments."""

from typing import Annotated

from typer import Context, Option, Typer

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import tune_process

Grid = Annotated[str, Option(metavar="COLUMNSxROWS", help="The solver's grid.")]
Until = Annotated[float, Option(metavar="T", help="The last time to write.")]
Start = Annotated[float, Option(metavar="T", help="The first time to write.")]
Every = Annotated[float, Option(metavar="T", help="The time between written fields.")]
Samples = Annotated[
    int | None, Option(metavar="N", min=1, max=10**6, help="Write N trajectories, each from its own random start.")
]
Pool = Annotated[int, Option(metavar="F", min=1, help="Write means over F x F cells, as coarse observations.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="Fixes the random starts.")]


def forecast(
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
) -> o.Job:
    """Forecast the steps that follow the input's last ones, at any resolution.

    Example: climdown forecast coarse.nc --model temp.safetensors --steps 5 --factor 4 -o next.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.research.forecast import Forecast

    request, selection = Forecast(model, steps, factor, device), o.selection(variables, bbox, period, missing, kinds)
    destination, engine = output_of(output, overwrite, resume), Engine(threads, None, scheduler)
    return o.Job([request], inputs, selection, destination, engine)


def assimilate(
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
) -> o.Job:
    """Recover fine convection by nudging the solver towards coarse observations of u, v and temperature.

    Example: climdown assimilate observed.nc --factor 4 --time-factor 4 --ra 1.3e5 -o fine.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.research.assimilate import Assimilation
    from climdown.steps.ensembles import Ensemble

    request = Assimilation(
        factor, time_factor, rayleigh, prandtl, nudging, step, Ensemble(members, obs_noise, 0, seed), device
    )
    selection = o.selection(variables, None, period, missing, None)
    destination, engine = output_of(output, overwrite, resume), Engine(threads, None, scheduler)
    return o.Job([request], inputs, selection, destination, engine)


app = Typer(
    rich_markup_mode=None,
    help="Solve a benchmark flow, as data to train and to test on.\n\n"
    "Example: climdown simulate navier-stokes --samples 100 -o ns.nc",
)


@app.command("navier-stokes")
def navier_stokes(
    context: Context,
    output: o.Out = None,
    grid: Grid = "64x64",
    until: Until = 50.0,
    start: Start = 0.0,
    every: Every = 1.0,
    samples: Samples = None,
    viscosity: Annotated[float, Option(metavar="NU", help="The kinematic viscosity.")] = 1e-4,
    pool: Pool = 1,
    step: o.TimeStep = None,
    seed: Seed = 0,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Forced two-dimensional turbulence on the unit torus.

    Example: climdown simulate navier-stokes --samples 100 --grid 64x64 --until 50 -o ns.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of, write_plan
    from climdown.engine.workers import Engine
    from climdown.research.simulate import Simulation, parse_grid, plan_navier_stokes

    plan = plan_navier_stokes(
        Simulation(parse_grid(grid), until, every, start, samples, pool, step, seed, device), viscosity
    )
    write_plan(plan, output_of(output, overwrite, resume), Engine(threads, None, scheduler), [], context.obj)


@app.command("rayleigh-benard")
def rayleigh_benard(
    context: Context,
    output: o.Out = None,
    rayleigh: Annotated[float, Option("--ra", metavar="RA", help="The Rayleigh number.")] = 1e5,
    prandtl: Annotated[float, Option("--pr", metavar="PR", help="The Prandtl number.")] = 0.7,
    aspect: Annotated[float, Option(metavar="A", help="The channel's length over its height.")] = 3.0,
    grid: Grid = "192x64",
    until: Until = 50.0,
    start: Start = 0.0,
    every: Every = 0.1,
    samples: Samples = None,
    pool: Pool = 1,
    step: o.TimeStep = None,
    seed: Seed = 0,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Convection in a periodic channel that is heated from below.

    Example: climdown simulate rayleigh-benard --ra 1e5 --grid 192x64 --until 50 -o rb.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of, write_plan
    from climdown.engine.workers import Engine
    from climdown.research.convection import Fluid
    from climdown.research.simulate import Simulation, parse_grid, plan_convection

    request = Simulation(parse_grid(grid), until, every, start, samples, pool, step, seed, device)
    plan = plan_convection(request, Fluid(rayleigh, prandtl), aspect)
    write_plan(plan, output_of(output, overwrite, resume), Engine(threads, None, scheduler), [], context.obj)
