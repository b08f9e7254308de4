"""`climdown downscale`."""

from typing import Annotated

from typer import Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import tune_process
from climdown.errors import InputError

Factor = Annotated[float | None, Option(metavar="F", help="Split each cell F times each way; F need not be whole.")]
Resolution = Annotated[str | None, Option(metavar="R", help="The new cells' size: 0.1 (degrees), 5km or 500m.")]
Like = Annotated[str | None, Option(metavar="GRID", help="The grid of this file, CDO description or name (r360x180).")]
Crs = Annotated[str | None, Option(metavar="EPSG:N", help="With --resolution, a map grid such as EPSG:2056.")]
SourceTerrain = Annotated[
    str | None, Option(metavar="FILE", help="The height or geopotential of the ground in the input's own model.")
]
TrueHeight = Annotated[
    bool, Option("--true-height", help="Move each cell from the model's ground to the real one, and conserve that.")
]
Deaccumulate = Annotated[
    bool, Option("--deaccumulate", help="Turn running totals into each step's own amount, from the forecast's start.")
]


def downscale(
    inputs: o.Inputs = None,
    factor: Factor = None,
    resolution: Resolution = None,
    like: Like = None,
    crs: Crs = None,
    time_factor: o.TimeFactor = None,
    output: o.Out = None,
    model: Annotated[
        str, Option(metavar="NAME|PATH", help="A checkpoint, or the plain `spline` or `bicubic`.")
    ] = "dfno",
    deaccumulate: Deaccumulate = False,
    static: o.Static = None,
    source_terrain: SourceTerrain = None,
    true_height: TrueHeight = False,
    no_terrain: o.NoTerrain = False,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    members: o.Members = None,
    obs_noise: o.ObsNoise = 0.0,
    weight_noise: o.WeightNoise = 0.0,
    seed: o.Seed = 0,
    compress: o.Compress = False,
    pack: o.Pack = False,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    shard: o.Shard = None,
    dry_run: o.DryRun = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> o.Job:
    """Make a file finer in space, keeping every coarse cell's mean.

    Example: climdown downscale era5.nc --factor 5 -o out.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)  # chunks run side by side, which beats splitting each product
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.steps.downscale.step import Downscale
    from climdown.steps.ensembles import Ensemble

    destination = output_of(output, overwrite, resume, compress, pack, shard, dry_run)
    ensemble = Ensemble(members, obs_noise, weight_noise, seed)
    own = factor, resolution, like, model, static or (), not no_terrain, device, ensemble
    step = Downscale(*own, source_terrain=source_terrain, true_height=true_height, crs=crs, deaccumulate=deaccumulate)
    if time_factor is not None:
        if true_height or source_terrain is not None:
            raise InputError("--time-factor uses no terrain; pipe --true-height's output into `climdown interpolate`")
        if deaccumulate:
            raise InputError("--time-factor serves instants; for amounts pipe into `climdown interpolate`")
        from climdown.research.spacetime import Spacetime

        step = Spacetime(**vars(step), time_factor=time_factor)
    selection = o.selection(variables, bbox, period, missing, kinds)
    return o.Job([step], inputs, selection, destination, Engine(threads, workers, scheduler), dry_run)
