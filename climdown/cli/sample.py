"""`climdown sample`."""

from typing import Annotated

from typer import Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.cli.downscale import Deaccumulate, SourceTerrain
from climdown.engine.workers import tune_process

Points = Annotated[
    str | None,
    Option(metavar="SITES.csv", help="A table with id, lat, lon and perhaps elevation; or a GIS layer of points."),
]
AtPoint = Annotated[
    list[float] | None, Option(metavar="LAT LON [ELEVATION]", help="One site, in degrees and metres above sea level.")
]
Polygons = Annotated[
    str | None, Option(metavar="AREAS.gpkg", help="Means over the polygons of a GeoJSON, GeoPackage or shapefile.")
]
IdField = Annotated[str | None, Option("--id", metavar="NAME", help="The field that names each polygon.")]
MaxDistance = Annotated[
    str | None,
    Option(
        metavar="DISTANCE",
        help="How far a site in a missing cell may be from a valid one's centre, like 30km. By default 1.5 cells.",
    ),
]
Out = Annotated[
    str | None,
    Option("-o", "--output", metavar="OUT", help="A .csv, .nc or .zarr name. None, or -, is CSV on standard output."),
]


def sample(
    inputs: o.Inputs = None,
    points: Points = None,
    at_point: AtPoint = None,
    polygons: Polygons = None,
    id_field: IdField = None,
    output: Out = None,
    model: Annotated[
        str, Option(metavar="NAME|PATH", help="A checkpoint of `downscale`, or the plain and fast `spline`.")
    ] = "dfno",
    source_terrain: SourceTerrain = None,
    static: o.Static = None,
    no_terrain: o.NoTerrain = False,
    max_distance: MaxDistance = None,
    deaccumulate: Deaccumulate = False,
    variables: o.Variables = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    compress: o.Compress = False,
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
    """Give series at sites, each at its own height, or means over polygons.

    Example: climdown sample era5.nc --points sites.csv -o out.csv
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of
    from climdown.engine.workers import Engine
    from climdown.steps.sample.step import Sample

    destination = output_of(output, overwrite, resume, compress, False, shard, dry_run, table=True)
    step = Sample(
        points=points,
        at_point=at_point or (),
        polygons=polygons,
        id_field=id_field,
        model=model,
        source_terrain=source_terrain,
        static=static or (),
        terrain=not no_terrain,
        max_distance=max_distance,
        deaccumulate=deaccumulate,
        device=device,
    )
    selection = o.selection(variables, None, period, missing, kinds)
    return o.Job([step], inputs, selection, destination, Engine(threads, workers, scheduler), dry_run)
