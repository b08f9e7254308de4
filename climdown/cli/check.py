"""`climdown check`."""

from typing import Annotated

from typer import Argument

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.errors import InputError, RunError


def check(
    output: Annotated[str, Argument(metavar="OUT", help="A NetCDF or Zarr output of climdown.")],
    against: o.Against,
) -> None:
    """Recompute conservation from an output and its input; exit 1 if it fails.

    Example: climdown check out.nc --against era5.nc
    """
    from climdown.dataset import Described, Selection
    from climdown.io.cf import read_provenance
    from climdown.io.reading import input_paths, open_input
    from climdown.steps import find_step

    written = open_input(input_paths([output]))
    operation, options = read_provenance(written, output)
    if (step := find_step(operation)) is None:
        raise InputError(
            f"{output} was made by `{operation}`, which has no input to conserve; there is nothing to check"
        )
    given = open_input(input_paths(against), options["selection"]["missing"])
    verdicts = step.verify(written, Described(given, Selection(**options["selection"])), options)
    rows = [
        [v.name, f"{v.residual.largest:.3g}", f"{v.residual.mean:.3g}", "; ".join(v.faults) or f"ok: {v.method}"]
        for v in verdicts
    ]
    terminal.print_table(["variable", "largest error", "mean error", "result"], rows)
    if failed := [verdict for verdict in verdicts if verdict.faults]:
        raise RunError(f"check failed for {', '.join(v.name for v in failed)}: {failed[0].faults[0]}")
