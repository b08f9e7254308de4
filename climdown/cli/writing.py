"""What the commands that write fields do alike: open the input, plan, and write or describe the output."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from climdown.cli import terminal
from climdown.cli.options import Job
from climdown.dataset import Described
from climdown.engine.chain import plan_chain
from climdown.engine.plan import Plan, Step
from climdown.engine.running import Measure, Output, as_begun, expected_memory, write
from climdown.engine.workers import Engine
from climdown.errors import InputError
from climdown.io.destination import format_bytes
from climdown.io.reading import describe_input, input_paths, is_zarr
from climdown.variables.conservation import Residual
from climdown.version import REVISION


def output_of(
    name: str | None,
    overwrite: bool,
    resume: bool,
    compress: bool = False,
    pack: bool = False,
    shard: str | None = None,
    dry_run: bool = False,
    table: bool = False,
) -> Output:
    """From the options of a command. With `table`, standard output gets CSV, and may be a terminal."""
    if name in (None, "-") and sys.stdout.isatty() and not (dry_run or table):
        raise InputError("standard output is a terminal; name an output with -o, or pipe it on")
    path = None if name is None or name == "-" else Path(name).expanduser()
    if path is not None and str(name).endswith(("/", os.sep)) and path.suffix != ".zarr" and not dry_run:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    return Output(path, overwrite, resume, compress, pack, _parse_shard(shard), table)


def run_job(job: Job, arguments: Sequence[str]) -> None:
    """On the inputs as one series, or one by one if the output is a folder. `arguments` go into its history."""
    extra = [name for step in job.steps for name in step.files()]
    paths, others = input_paths(job.inputs or ()), input_paths(extra) if extra else []
    runs, folder = [(paths, job.output)], job.output.path
    if folder is not None and folder.is_dir() and not is_zarr(folder):
        runs = [([path], replace(job.output, path=folder / f"{_stem(path)}.nc")) for path in paths]
        if len({output.path for _, output in runs}) < len(runs):
            raise InputError("two inputs share a name, so their outputs would too; refine them into different folders")
    for own, output in runs:
        steps = as_begun(job.steps, output)
        revision = getattr(steps[0], "revision", REVISION)
        data = describe_input(own, job.selection, revision, in_time=steps[0].name == "interpolate")
        with job.engine.planning():
            plan = plan_chain(steps, data, shlex.join(["climdown", *arguments]), job.later)
        if job.dry_run:
            print_plan(plan, job.engine, output.path)
        else:
            write_plan(plan, output, job.engine, [*own, *others], arguments, partial(_measure, steps[-1], plan, data))


def _measure(step: Step, plan: Plan, data: Described, written: xr.Dataset) -> dict[str, Residual]:
    verdicts = step.verify(written, plan.given or data, plan.options)
    return {verdict.name: verdict.residual for verdict in verdicts if verdict.residual.count}


def write_plan(
    plan: Plan,
    output: Output,
    engine: Engine,
    inputs: Sequence[Path],
    arguments: Sequence[str],
    measure: Measure = lambda written: {},
) -> None:
    with terminal.progress(" > ".join(own.operation for own in (*plan.earlier, plan))) as update:
        residual = write(plan, output, engine, inputs, shlex.join(["climdown", *arguments]), measure, update)
    if residual is not None:
        errors = [(own.largest / own.magnitude, own.mean / own.magnitude) for own in residual.values() if own.magnitude]
        conserved = (
            ", largest conservation error {:.1e} of the input's magnitude (mean {:.1e})".format(*max(errors))
            if errors
            else ""
        )
        terminal.say(f"wrote {output.path or 'standard output'} with model {_models(plan)}{conserved}")
        for report in filter(None, (own.afterwards for own in (*plan.earlier, plan))):
            report()


def print_plan(plan: Plan, engine: Engine, path: Path | None = None) -> None:
    variables = {name: plan.template.variables[name] for name in plan.chunks}
    rows = [
        [name, " x ".join(f"{dim} {size}" for dim, size in v.sizes.items()), format_bytes(v.nbytes)]
        for name, v in variables.items()
    ]
    terminal.print_table([str(path or "output"), "shape", "size"], rows)
    print(f"size: {format_bytes(plan.template.nbytes)} uncompressed, in {sum(1 for _ in plan.regions())} chunks")
    print(f"memory: about {format_bytes(expected_memory(plan, engine))} with {engine.width} threads")
    print(f"model: {_models(plan)}")


def _models(plan: Plan) -> str:
    return ", then ".join(own.model_name for own in (*plan.earlier, plan))


def _stem(path: Path) -> str:
    return re.sub(r"\.(nc[34]?|cdf|h5|gri?b[12]?|zarr|tiff?|zip)$", "", path.name, flags=re.IGNORECASE)


def _parse_shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"--shard takes I/N with I from 0 to N-1, or from 1 to N, not {text!r}")
    return int(match[1]) % int(match[2]), int(match[2])
