"""`climdown plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from climdown.cli import options as o
from climdown.errors import InputError


def plot(
    result: Annotated[str, Argument(metavar="OUT", help="A NetCDF, Zarr or CSV output of climdown.")],
    output: Annotated[Path, Option("-o", "--output", metavar="MAP.png", help="A .png, .pdf or .svg name.")],
    against: Annotated[
        list[str] | None,
        Option(metavar="IN...", help="The input that OUT was made from; series can do without."),
    ] = None,
    variable: Annotated[str | None, Option("--var", metavar="NAME", help="By default the first.")] = None,
    index: Annotated[int | None, Option(metavar="N", help="The output's time step, from 0.")] = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    ids: Annotated[
        list[str] | None, Option("--id", metavar="ID", help="Only this site or polygon. May be repeated.")
    ] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw one field of an output beside its input, or its series at sites.

    Example: climdown plot out.nc --against era5.nc -o map.png
    """
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {output.name}; end the name in .png, .pdf or .svg")
    from climdown.evaluation.quicklook import look, look_at_table
    from climdown.io.cf import read_provenance, read_records
    from climdown.io.destination import replacing, require_writable
    from climdown.io.reading import input_paths, open_input

    made, given = input_paths([result]), input_paths(against) if against else []
    require_writable(output, [*made, *given], overwrite)
    if made[0].suffix.lower() == ".csv":
        if bbox:
            raise InputError("a table does not say where its sites lie; choose them with --id, not --bbox")
        figure = look_at_table(made[0], variable, ids or (), period)
    else:
        written = open_input(made)
        if read_provenance(written, result)[0] == "simulate":
            raise InputError(f"{result} was simulated, so it has no input to be drawn beside")
        selections = [record.options.get("selection", {}) for record in read_records(written.attrs)]
        missing = [value for selection in selections for value in selection.get("missing", ())]
        figure = look(written, open_input(given, missing) if given else None, variable, index, bbox, ids or (), period)
    with replacing(output) as file:
        figure.savefig(file, format=output.suffix[1:].lower(), dpi=130)
