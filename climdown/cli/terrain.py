"""`climdown terrain`."""

from typing import Annotated

from typer import Context, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import tune_process

_TILE_BYTES = 4e6  # roughly, as they are stored


def terrain(
    context: Context,
    bbox: Annotated[
        tuple[float, float, float, float] | None, Option(metavar="W S E N", help="The region to cover, in degrees.")
    ] = None,
    like: Annotated[
        str | None,
        Option(metavar="GRID", help="The grid of this file or CDO description; with --resolution, its region."),
    ] = None,
    resolution: Annotated[
        str | None, Option(metavar="R", help="The cells' size: 0.01 (degrees), 250m, or by default 1km.")
    ] = None,
    crs: Annotated[
        str | None, Option(metavar="EPSG:N", help="A map's reference system, in place of latitude and longitude.")
    ] = None,
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="OUT", help="A .nc, .zarr or .tif name. None, or -, is standard output."),
    ] = None,
    source: Annotated[
        str | None, Option(metavar="URL|FOLDER", help="A mirror or a folder of tiles, in place of the public bucket.")
    ] = None,
    cache: Annotated[
        str | None,
        Option(metavar="FOLDER", help="Where downloads are kept; by default $CLIMDOWN_CACHE, or the user's cache."),
    ] = None,
    compress: o.Compress = False,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the output's shape and how many tiles are needed, and stop.")
    ] = False,
    threads: o.Threads = None,
    quiet: o.Quiet = False,
) -> None:
    """Make a terrain file for --static from the Copernicus GLO-90 model, which is downloaded.

    Example: climdown terrain --bbox 5.5 45.5 11 48 --resolution 1km -o dem.nc
    """
    terminal.set_quiet(quiet)
    tune_process(math_threads=1)
    from climdown.cli.writing import output_of, print_plan, write_plan
    from climdown.engine.workers import Engine, available_cpus
    from climdown.io.copernicus import Tiles, without_password
    from climdown.io.destination import format_bytes, require_room, require_writable
    from climdown.io.reading import input_paths
    from climdown.io.target_grids import named_grid
    from climdown.steps.elevation import Elevation

    destination = output_of(output, overwrite, resume, compress, dry_run=dry_run)
    engine = Engine(threads or min(available_cpus(), 4))  # which bounds the memory on a large machine too
    job = Elevation(Tiles.at(source, cache), bbox, like, resolution, crs)
    empty, lacking = job.plan(), job.to_fetch()
    needed = f"about {lacking} tiles ({format_bytes(lacking * _TILE_BYTES)})"
    if dry_run:
        print_plan(empty, engine, destination.path)
        print(f"tiles: {needed} are not yet in {job.tiles.folder}")
        return

    inputs = [] if like is None or named_grid(like) else input_paths([like])
    if destination.path is not None:  # before anything is downloaded
        require_writable(destination.path, inputs, overwrite or resume)
        require_room(destination.path.parent, empty.template.nbytes)
    if destination.format == "geotiff":
        from climdown.io.geotiff import require_raster

        require_raster(empty.template)
    if lacking and job.tiles.address:
        terminal.say(f"fetching {needed} from {job.tiles} into {job.tiles.folder}")
    with terminal.progress("tiles") as update:
        mosaic = job.gather(update)
    write_plan(job.plan(mosaic), destination, engine, inputs, [without_password(word) for word in context.obj])
