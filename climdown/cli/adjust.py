"""`climdown adjust`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import tune_process
from climdown.errors import InputError

Reference = Annotated[
    list[str], Option(metavar="OBS...", help="Observations or a reanalysis, on a grid or at stations.")
]
Historical = Annotated[list[str], Option(metavar="MODEL...", help="The same model's run of the reference's years.")]
OnGrid = Annotated[str, Option(metavar="reference|model", help="Whose grid the output is on.")]
Match = Annotated[
    list[str] | None,
    Option(metavar="NAME=NAME", help="A variable's name in the model and in the reference. May be repeated."),
]
Train = Annotated[
    tuple[int, int] | None,
    Option(metavar="FIRST LAST", help="Learn from these years; by default from all that both cover."),
]
Report = Annotated[
    Path | None,
    Option(metavar="OUT.html", help="Also write an audit: bias on years left out, the change kept, doubtful cells."),
]
Model = Annotated[str, Option(metavar="NAME|PATH", help="What downscales to a finer reference, as in `downscale`.")]


def adjust(
    reference: Reference,
    historical: Historical,
    inputs: o.Inputs = None,
    output: o.Out = None,
    report: Report = None,
    grid: OnGrid = "reference",
    match: Match = None,
    train: Train = None,
    model: Model = "dfno",
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    seed: Annotated[int, Option(metavar="N", help="Makes the random parts repeatable.")] = 0,
    compress: o.Compress = False,
    pack: o.Pack = False,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    shard: o.Shard = None,
    dry_run: o.DryRun = False,
    threads: o.Threads = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> o.Job:
    """Remove a climate model's bias against observations, and keep its change.

    Example: climdown adjust ssp585.nc --reference eobs.nc --historical historical.nc -o adjusted.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.io.destination import require_writable
    from climdown.io.reading import input_paths, is_zarr
    from climdown.steps.adjust.step import Adjust

    step = Adjust(reference, historical, grid, _pairs(match), train, model, seed, report)
    destination = output_of(output, overwrite, resume, compress, pack, shard, dry_run)
    if report and not dry_run:
        path = destination.path
        if path and path.is_dir() and not is_zarr(path):
            raise InputError("--report audits one output; name a file with -o, not a folder")
        if path and path.resolve() == report.resolve():
            raise InputError("--report and -o name the same file; choose another name for one")
        named = [name for name in (*(inputs or ()), *step.files()) if name != "-" and not Path(name).is_fifo()]
        require_writable(report, input_paths(named), overwrite or resume or shard is not None)
    selection = o.selection(variables, bbox, period, missing, kinds)
    return o.Job([step], inputs, selection, destination, Engine(threads, workers, scheduler), dry_run)


def _pairs(texts: list[str] | None) -> dict[str, str]:
    pairs = [text.split("=") for text in o.split_commas(texts)]
    for pair in pairs:
        if len(pair) != 2 or not all(pair):
            raise InputError(f"--match takes the model's name and the reference's, like tas=tg, not {'='.join(pair)!r}")
    return {pair[0]: pair[1] for pair in pairs}
