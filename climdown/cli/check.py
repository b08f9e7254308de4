"""`climdown check`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from climdown.cli import terminal
from climdown.cli.job import JobFile
from climdown.errors import InputError, RunError
from climdown.version import REVISION

if TYPE_CHECKING:
    import xarray as xr

    from climdown.io.cf import Record
    from climdown.variables.conservation import Verdict

_CONSERVING = ("downscale", "interpolate")


def check(
    context: Context,
    output: Annotated[str, Argument(metavar="OUT", help="A NetCDF or Zarr output of climdown.")],
    against: Annotated[
        list[str],
        Option(metavar="IN...", help="What OUT was made from: its input files, or a JOB.toml."),
    ],
) -> None:
    """Recompute conservation from an output and its input, through all steps between; exit 1 if it fails.

    Example: climdown check out.nc --against era5.nc
    """
    from climdown.io.cf import read_provenance, read_records
    from climdown.io.reading import input_paths, open_input

    if output.lower().endswith(".csv"):
        raise InputError("a table does not record how it was made; to check a result, write it to a .nc name")
    written = open_input(input_paths([output]))
    operation, _ = read_provenance(written, output)
    if len(against) == 1 and against[0].lower().endswith(".toml"):
        verdicts = _against_job(context, written, Path(against[0]))
    else:
        verdicts = _against_files(written, read_records(written.attrs), input_paths(against))
    if not verdicts:
        raise InputError(
            f"{output} was made by `{operation}`, which has no input to conserve; there is nothing to check"
        )
    rows = [
        [v.name, f"{v.residual.largest:.3g}", f"{v.residual.mean:.3g}", "; ".join(v.faults) or _passed(v.method)]
        for v in verdicts
    ]
    terminal.print_table(["variable", "largest error", "mean error", "result"], rows)
    if failed := [verdict for verdict in verdicts if verdict.faults]:
        raise RunError(f"check failed for {', '.join(v.name for v in failed)}: {failed[0].faults[0]}")


def _passed(method: str) -> str:
    return method if method.startswith("not checked") else f"ok: {method}"


def _against_files(written: xr.Dataset, records: list[Record], paths: list[Path]) -> list[Verdict]:
    """Through the steps that the output records and its input does not."""
    from climdown.dataset import Selection
    from climdown.io.cf import read_records
    from climdown.io.reading import describe_input, open_input
    from climdown.steps import find_step

    if (last := find_step(records[-1].operation)) is None:
        return []
    if len(records) > 1:
        before = read_records(open_input(paths).attrs)
        records = records[len(before) :] if before == records[: len(before)] != records else records[-1:]
        # A DEM that climdown made, a simulation or a forecast is an input like any other.
        records = records[max((i + 1 for i, r in enumerate(records) if not find_step(r.operation)), default=0) :]
    first = records[0]
    revision = first.options.get("revision", 1) if first.operation in _CONSERVING else REVISION
    in_time = any(record.operation == "interpolate" for record in records)
    data = describe_input(paths, Selection(**first.options["selection"]), revision, in_time)
    if len(records) == 1 or records[-1].operation not in _CONSERVING:
        return last.verify(written, data, records[-1].options)
    if changing := [record.operation for record in records if record.operation not in _CONSERVING]:
        raise InputError(
            f"`{changing[-1]}` lies between the two, and does not conserve its input; "
            "check against that step's output, or against the job's .toml"
        )
    from climdown.steps.end_to_end import verify_chain

    return verify_chain(written, data, records)


def _against_job(context: Context, written: xr.Dataset, path: Path) -> list[Verdict]:
    """The last step, against what the job's earlier ones make of its input now."""
    from climdown.engine.chain import plan_chain
    from climdown.io.cf import read_records
    from climdown.io.reading import describe_input, input_paths

    job = JobFile.read(path)
    steps, selections = job.steps(context)
    records = read_records(written.attrs)[-len(steps) :]
    if [record.operation for record in records] != [step.name for step in steps]:
        raise InputError(
            f"the output was made by {', '.join(r.operation for r in records)}, and not by the steps of {path}"
        )
    steps = [step.as_begun(record.checksum, record.options) for step, record in zip(steps, records, strict=True)]
    data = describe_input(input_paths(job.inputs), selections[0], getattr(steps[0], "revision", REVISION), False)
    plan = plan_chain(steps, data, selections=selections[1:])
    return steps[-1].verify(written, plan.given or data, records[-1].options)
