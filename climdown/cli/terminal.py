"""Messages, progress and tables. Messages and progress go to standard error."""

from __future__ import annotations

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

_log = logging.getLogger("climdown")
_LINE_SECONDS = 10.0


class _Once(logging.Handler):
    """Says each thing once, however many chunks report it."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self.said:
            self.said.add(message)
            print(f"{'warning: ' if record.levelno >= logging.WARNING else ''}{message}", file=sys.stderr)


@contextmanager
def messages() -> Iterator[None]:
    """Show climdown's own log, and none of the libraries' warnings."""
    handler, level = _Once(), _log.level
    _log.addHandler(handler)
    _log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        _log.removeHandler(handler)
        _log.setLevel(level)


def set_quiet(quiet: bool) -> None:
    _log.setLevel(logging.WARNING if quiet else logging.INFO)


def say(message: str) -> None:
    _log.info("%s", message)


def warn(message: str) -> None:
    _log.warning("%s", message)


@contextmanager
def progress(title: str) -> Iterator[Callable[..., None]]:
    """Yields `update(done, total, note="")`: a bar on a terminal, and elsewhere a plain line now and then."""
    if not sys.stderr.isatty() or not _log.isEnabledFor(logging.INFO):
        last = time.monotonic()

        def line(done: float, total: float, note: str = "") -> None:
            nonlocal last
            if time.monotonic() - last >= _LINE_SECONDS:
                last = time.monotonic()
                say(f"{title}: {done / max(total, 1):.1%} {note}".strip())

        yield line
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(bar_width=24),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("{task.fields[note]}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None, note="")
        yield lambda done, total, note="": bar.update(task, completed=done, total=total, note=note)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(len(row[column]) for row in (header, *rows)) for column in range(len(header))]
    for row in (header, *rows):
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
