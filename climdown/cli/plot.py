"""`climdown plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from climdown.cli import options as o
from climdown.errors import InputError


def plot(
    result: Annotated[str, Argument(metavar="OUT", help="A NetCDF or Zarr output of climdown.")],
    against: o.Against,
    output: Annotated[Path, Option("-o", "--output", metavar="MAP.png", help="A .png, .pdf or .svg name.")],
    variable: Annotated[str | None, Option("--var", metavar="NAME", help="By default the first.")] = None,
    index: Annotated[int | None, Option(metavar="N", help="The output's time step, from 0.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Draw one field of an output beside its input.

    Example: climdown plot out.nc --against era5.nc -o map.png
    """
    if output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw to {output.name}; end the name in .png, .pdf or .svg")
    from climdown.evaluation.quicklook import look
    from climdown.io.cf import read_provenance
    from climdown.io.destination import replacing, require_writable
    from climdown.io.reading import input_paths, open_input

    made, given = input_paths([result]), input_paths(against)
    require_writable(output, [*made, *given], overwrite)
    written = open_input(made)
    operation, options = read_provenance(written, result)
    if operation == "simulate":
        raise InputError(f"{result} was simulated, so it has no input to be drawn beside")
    figure = look(written, open_input(given, options["selection"]["missing"]), options, variable, index)
    with replacing(output) as file:
        figure.savefig(file, format=output.suffix[1:].lower(), dpi=130)
