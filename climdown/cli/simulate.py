"""`climdown simulate navier-stokes` and `climdown simulate rayleigh-benard`."""

from typing import Annotated

from typer import Context, Option, Typer

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.execution.resources import tune_process

app = Typer(
    rich_markup_mode=None,
    help="Solve a benchmark flow, as data to train and to test on.\n\n"
    "Example: climdown simulate navier-stokes --samples 100 -o ns.nc",
)

Grid = Annotated[str, Option(metavar="COLUMNSxROWS", help="The solver's grid.")]
Until = Annotated[float, Option(metavar="T", help="The last time to write.")]
Start = Annotated[float, Option(metavar="T", help="The first time to write.")]
Every = Annotated[float, Option(metavar="T", help="The time between written fields.")]
Samples = Annotated[
    int | None, Option(metavar="N", min=1, max=10**6, help="Write N trajectories, each from its own random start.")
]
Pool = Annotated[int, Option(metavar="F", min=1, help="Write means over F x F cells, as coarse observations.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="Fixes the random starts.")]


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
    from climdown.execution.engines import Engine
    from climdown.flows.simulating import Request, parse_grid, plan_navier_stokes

    plan = plan_navier_stokes(
        Request(parse_grid(grid), until, every, start, samples, pool, step, seed, device), viscosity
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
    from climdown.execution.engines import Engine
    from climdown.flows.simulating import Request, parse_grid, plan_convection
    from climdown.simulation.convection import Fluid

    request = Request(parse_grid(grid), until, every, start, samples, pool, step, seed, device)
    plan = plan_convection(request, Fluid(rayleigh, prandtl), aspect)
    write_plan(plan, output_of(output, overwrite, resume), Engine(threads, None, scheduler), [], context.obj)
