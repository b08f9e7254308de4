"""What the commands that write fields do alike: open the input, plan, and write or describe the output."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from climdown.cli import terminal
from climdown.errors import InputError
from climdown.execution.engines import Engine
from climdown.execution.plan import Plan
from climdown.execution.running import Measure, Output, expected_memory, write
from climdown.execution.workspace import Workspace
from climdown.io.checkpoints import bundled_as
from climdown.io.destination import format_bytes
from climdown.io.reading import input_paths, is_zarr, open_input
from climdown.variables.conservation import Verdict

Planner = Callable[[xr.Dataset], Plan]
Verifier = Callable[[xr.Dataset, xr.Dataset, Mapping[str, Any]], list[Verdict]]


def output_of(
    name: str | None,
    overwrite: bool,
    resume: bool,
    compress: bool = False,
    pack: bool = False,
    shard: str | None = None,
    dry_run: bool = False,
) -> Output:
    if name in (None, "-") and sys.stdout.isatty() and not dry_run:
        raise InputError("standard output is a terminal; name an output with -o, or pipe it on")
    path = None if name is None or name == "-" else Path(name).expanduser()
    if path is not None and str(name).endswith(("/", os.sep)) and path.suffix != ".zarr" and not dry_run:
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    return Output(path, overwrite, resume, compress, pack, _parse_shard(shard))


def model_for(name: str, output: Output) -> str:
    """A run that an earlier release began is finished with the weights that had that name then."""
    if output.path is None or not (output.resume or output.shard):
        return name
    return bundled_as(name, Workspace(output.path).model())


def refine_files(
    names: Sequence[str] | None,
    missing: Sequence[float],
    extra_inputs: Sequence[str],
    planner: Planner,
    verifier: Verifier | None,
    output: Output,
    engine: Engine,
    dry_run: bool,
    arguments: Sequence[str],
) -> None:
    """`extra_inputs` are the other files that decide the result: they too must not be overwritten, nor change."""
    paths, others = input_paths(names or ()), input_paths(extra_inputs) if extra_inputs else []
    jobs = [(paths, output)]
    if output.path is not None and output.path.is_dir() and not is_zarr(output.path):
        jobs = [([path], replace(output, path=output.path / f"{_stem(path)}.nc")) for path in paths]
        if len({job.path for _, job in jobs}) < len(jobs):
            raise InputError("two inputs share a name, so their outputs would too; refine them into different folders")
    for own, job in jobs:
        ds = open_input(own, missing)
        plan = planner(ds)
        if dry_run:
            print_plan(plan, engine, job.path)
            continue

        def measure(written: xr.Dataset, ds: xr.Dataset = ds, plan: Plan = plan) -> dict[str, Any]:
            verdicts = verifier(written, ds, plan.options) if verifier else []
            return {verdict.name: verdict.drift for verdict in verdicts if verdict.drift.count}

        write_plan(plan, job, engine, [*own, *others], arguments, measure)


def write_plan(
    plan: Plan,
    output: Output,
    engine: Engine,
    inputs: Sequence[Path],
    arguments: Sequence[str],
    measure: Measure = lambda written: {},
) -> None:
    with terminal.progress(plan.operation) as update:
        drift = write(plan, output, engine, inputs, shlex.join(["climdown", *arguments]), measure, update)
    if drift is not None:
        errors = [(own.largest / own.magnitude, own.mean / own.magnitude) for own in drift.values() if own.magnitude]
        conserved = (
            ", largest conservation error {:.1e} of the input's magnitude (mean {:.1e})".format(*max(errors))
            if errors
            else ""
        )
        terminal.say(f"wrote {output.path or 'standard output'} with model {plan.model_name}{conserved}")


def print_plan(plan: Plan, engine: Engine, path: Path | None = None) -> None:
    variables = {name: plan.template.variables[name] for name in plan.chunks}
    rows = [
        [name, " x ".join(f"{dim} {size}" for dim, size in v.sizes.items()), format_bytes(v.nbytes)]
        for name, v in variables.items()
    ]
    terminal.print_table([str(path or "output"), "shape", "size"], rows)
    print(f"size: {format_bytes(plan.template.nbytes)} uncompressed, in {sum(1 for _ in plan.regions())} chunks")
    print(f"memory: about {format_bytes(expected_memory(plan, engine))} with {engine.width} threads")
    print(f"model: {plan.model_name}")


def _stem(path: Path) -> str:
    return re.sub(r"\.(nc[34]?|cdf|h5|gri?b[12]?|zarr|tiff?|zip)$", "", path.name, flags=re.IGNORECASE)


def _parse_shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"--shard takes I/N with I from 0 to N-1, or from 1 to N, not {text!r}")
    return int(match[1]) % int(match[2]), int(match[2])
