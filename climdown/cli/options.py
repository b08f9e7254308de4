"""Options that several commands share, and the job that they describe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from climdown.errors import InputError

if TYPE_CHECKING:
    from climdown.dataset import Selection
    from climdown.engine.plan import Step
    from climdown.engine.running import Output
    from climdown.engine.workers import Engine

Inputs = Annotated[
    list[str] | None,
    Argument(
        metavar="[IN]...",
        help="NetCDF, GRIB, Zarr or GeoTIFF; many are one series. None, or -, is standard input.",
        show_default=False,
    ),
]
Against = Annotated[
    list[str],
    Option(metavar="IN", help="The input that OUT was made from: a file or a quoted glob. May be repeated."),
]

Variables = Annotated[list[str] | None, Option("--var", metavar="NAME", help="Only this variable. May be repeated.")]
Bbox = Annotated[
    tuple[float, float, float, float] | None, Option(metavar="W S E N", help="Only this region, in degrees.")
]
Period = Annotated[
    tuple[str, str] | None,
    Option("--time", metavar="START END", help="Only this period; both ends count in full."),
]
Missing = Annotated[
    list[float] | None,
    Option(metavar="VALUE", help="A value that means 'no data' although the file does not say so."),
]
Kinds = Annotated[
    list[str] | None,
    Option(
        "--kind",
        metavar="NAME=KIND",
        help="What a variable is, where `climdown info` shows it wrongly: signed, nonnegative, fraction, percent, "
        "total, direction, category; instant, mean, sum, running-total, maximum, minimum; "
        "starting, centred, ending; or the length of its interval, like 1h.",
    ),
]

Static = Annotated[
    list[str] | None,
    Option(metavar="FILE", help="Your own height or geopotential, and land fraction. May be repeated."),
]
NoTerrain = Annotated[bool, Option("--no-terrain", help="Use no terrain at all.")]

TimeFactor = Annotated[
    int | None,
    Option(metavar="F", min=1, max=1000, help="Also split each time step F times, with a cdanet or a plain method."),
]

Members = Annotated[int | None, Option(metavar="N", help="Write an ensemble of N members.")]
ObsNoise = Annotated[
    float,
    Option(metavar="S", help="Noise on the input of each member, in the variable's units.", show_default=False),
]
WeightNoise = Annotated[
    float,
    Option(
        metavar="S",
        help="Noise on each member's weights, relative to each layer's spread.",
        show_default=False,
    ),
]
Seed = Annotated[int, Option(metavar="N", help="Makes the members repeatable.")]

Out = Annotated[
    str | None,
    Option(
        "-o",
        "--output",
        metavar="OUT",
        help="A .nc, .zarr or .tif name, or a folder for one output per input. None, or -, is standard output.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing output.")]
Compress = Annotated[bool, Option("--compress", help="Compress without loss.")]
Pack = Annotated[bool, Option("--pack", help="Store 16-bit integers, scaled to the new values.")]
Resume = Annotated[bool, Option("--resume", help="Finish a run that was stopped.")]
Shard = Annotated[
    str | None,
    Option(metavar="I/N", help="Do part I of N of a shared output; I runs from 0 to N-1, or from 1 to N."),
]
DryRun = Annotated[
    bool, Option("--dry-run", help="Print the output's shape and size and the expected memory, and stop.")
]

TimeStep = Annotated[
    float | None, Option("--dt", metavar="T", help="The solver's longest time step; by default a stable one.")
]

Device = Annotated[str, Option(metavar="auto|cpu|cuda[:N]", help="Where the network runs.")]
Threads = Annotated[
    int | None, Option(metavar="N", min=1, max=4096, help="By default, the CPUs that the job was given.")
]
Workers = Annotated[int | None, Option(metavar="N", min=1, max=1024, help="Start a local dask cluster of N processes.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Join the dask cluster at this address or scheduler file.")
]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print warnings and errors only.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for scripts.")]


@dataclass(frozen=True)
class Job:
    """What a command returns to have its steps run. `later` cuts the input of each step after the first."""

    steps: Sequence[Step]
    inputs: Sequence[str] | None
    selection: Selection
    output: Output
    engine: Engine
    dry_run: bool = False
    later: Sequence[Selection] = ()


def selection(
    variables: list[str] | None,
    bbox: tuple[float, float, float, float] | None,
    period: tuple[str, str] | None,
    missing: list[float] | None,
    kinds: list[str] | None,
) -> Selection:
    from climdown.dataset import Selection

    return Selection(split_commas(variables), bbox, period, missing or [], parse_kinds(kinds))


def split_commas(values: list[str] | None) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",") if part.strip()]


def parse_kinds(kinds: list[str] | None) -> dict[str, list[str]]:
    parsed: dict[str, list[str]] = {}
    for text in kinds or ():
        name, _, words = text.rpartition("=")
        if not name or not words:
            raise InputError(f"--kind takes NAME=KIND, like tp=sum, not {text!r}")
        parsed.setdefault(name, []).extend(split_commas([words]))
    return parsed
