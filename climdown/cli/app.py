"""The `climdown` command. Heavy libraries are imported inside each command, so that --help answers at once."""

from __future__ import annotations

import contextlib
import gc
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Annotated, NoReturn

import typer

from climdown.cli import (
    adjust,
    check,
    downscale,
    evaluate,
    info,
    interpolate,
    job,
    models,
    plot,
    research,
    sample,
    terminal,
    terrain,
    train,
)
from climdown.cli.options import Job
from climdown.errors import DISK_FULL, InputError, RunError
from climdown.version import __version__

_ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000
# The options that take a list, each with what tells a further value from whatever follows it.
_LISTS: dict[str, Callable[[str], bool]] = {
    "--at": lambda word: not word.startswith("-") and not os.path.exists(word),  # noqa: PTH110 - it may be any text
    "--at-point": lambda word: bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", word)),
    **dict.fromkeys(("--coarse", "--reference", "--historical"), lambda word: not word.startswith("-")),
}

app = typer.Typer(
    name="climdown",
    help="Make gridded climate files finer in space and time, keeping every coarse cell's mean.",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _command in (
    downscale.downscale,
    interpolate.interpolate,
    adjust.adjust,
    sample.sample,
    job.run,
    terrain.terrain,
    check.check,
    info.info,
    train.train,
    evaluate.evaluate,
    plot.plot,
    research.forecast,
    research.assimilate,
):
    app.command()(_command)
app.add_typer(research.app, name="simulate")
app.add_typer(models.app, name="models")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        print(f"climdown {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


class Stopped(BaseException):
    """Raised by a signal, so that the work unwinds and cleans up."""


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit code."""
    arguments = _spread_values(arguments)
    try:
        with terminal.messages():
            result = app(arguments, prog_name="climdown", standalone_mode=False, obj=arguments)
            if isinstance(result, Job):
                from climdown.cli.writing import run_job

                run_job(result, arguments)
        sys.stdout.flush()
        return result if isinstance(result, int) else 0
    except (InputError, RunError) as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except Stopped as stop:
        return _fail(f"stopped by {signal.Signals(stop.args[0]).name}", 128 + stop.args[0])
    except BrokenPipeError:
        _drop_standard_output()
        return 1
    except MemoryError:
        return _fail("out of memory; use fewer --threads, or cut the input with --var or --bbox", 1)
    except Exception as error:
        if hasattr(error, "format_message"):  # the parser's own, whose class differs between versions of typer
            return _fail(f"{error.format_message().rstrip('.')}; see --help", 2)
        if isinstance(error, OSError) and error.errno in DISK_FULL:
            _drop_standard_output()
            return _fail(f"cannot write {error.filename or 'standard output'}: {error.strerror}", 1)
        if os.environ.get("CLIMDOWN_DEBUG"):
            raise
        return _fail(f"{type(error).__name__}: {error} (set CLIMDOWN_DEBUG=1 for a traceback)", 1)


def main() -> NoReturn:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    # The collector would walk torch's objects again and again while they are imported, and once more at exit.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def _stop(number: int, _: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise Stopped(number)


def _drop_standard_output() -> None:
    """Or Python would try again to write it at exit, and print that failure."""
    with contextlib.suppress(OSError, ValueError):
        if sys.__stdout__ is not None and sys.stdout is sys.__stdout__:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, code: int) -> int:
    print(f"climdown: {' '.join(message.split())}", file=sys.stderr)
    return code


def _spread_values(arguments: Sequence[str]) -> list[str]:
    """`--at A B` as `--at A --at B`, and so for the other lists: the parser has no options that take a list."""
    result: list[str] = []
    listing = None
    # Only after the output's name, which may otherwise follow the value of --against.
    output_first = len(arguments) > 1 and not arguments[1].startswith("-")
    lists = _LISTS | ({"--against": _LISTS["--coarse"]} if output_first else {})
    for argument in arguments:
        if listing and result[-1] != listing and lists[listing](argument):
            result.append(listing)
        elif not (listing and result[-1] == listing):
            listing = argument if argument in lists else None
        result.append(argument)
    return result
