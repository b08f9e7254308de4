"""`climdown interpolate`."""

from typing import Annotated

from typer import Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.cli.downscale import Deaccumulate
from climdown.engine.workers import tune_process

Step = Annotated[str | None, Option(metavar="DURATION", help="The new time step: 1h, 90min, 1d.")]


def interpolate(
    inputs: o.Inputs = None,
    step: Step = None,
    at: Annotated[list[str] | None, Option(metavar="TIME...", help="Only these times, like 2024-01-01T03:30.")] = None,
    output: o.Out = None,
    model: Annotated[
        str, Option(metavar="NAME|PATH", help="A checkpoint, `physics` (the first guess alone) or `linear`.")
    ] = "modafno",
    max_gap: Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="Leave longer holes missing. By default twice the usual step, and at least 12h.",
        ),
    ] = None,
    deaccumulate: Deaccumulate = False,
    static: o.Static = None,
    no_terrain: o.NoTerrain = False,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    members: Annotated[
        int | None,
        Option(metavar="N", help="So many members of precipitation, in showers; with noise, of all variables."),
    ] = None,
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
    """Make a file finer in time, keeping the given steps and sums.

    Example: climdown interpolate 6hourly.nc --step 1h -o hourly.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.steps.ensembles import Ensemble
    from climdown.steps.interpolate.step import Interpolate

    destination = output_of(output, overwrite, resume, compress, pack, shard, dry_run)
    ensemble = Ensemble(members, obs_noise, weight_noise, seed)
    own = step, o.split_commas(at), model, max_gap, static or (), not no_terrain, device, ensemble
    steps = [Interpolate(*own, deaccumulate=deaccumulate)]
    selection = o.selection(variables, bbox, period, missing, kinds)
    return o.Job(steps, inputs, selection, destination, Engine(threads, workers, scheduler), dry_run)
