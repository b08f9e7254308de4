"""Running a plan into a file, so that nothing that looks finished exists before it is."""

from __future__ import annotations

import gc
import hashlib
import itertools
import json
import logging
import shutil
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import Region
from climdown.engine.plan import Plan, Producer, Step
from climdown.engine.workers import Engine
from climdown.engine.workspace import Receipt, Workspace
from climdown.errors import DISK_FULL, InputError, RunError
from climdown.folders import scratch_folder
from climdown.io.cf import Record, read_records
from climdown.io.destination import require_room, require_writable
from climdown.io.reading import open_input
from climdown.io.stores import NetcdfStore, Store, ZarrStore, annotate_netcdf
from climdown.variables.conservation import Residual

_log = logging.getLogger(__name__)
_FORMATS = {".zarr": "zarr", ".tif": "geotiff", ".tiff": "geotiff", ".csv": "csv"}
_UNWRITTEN = (".grib", ".grib2", ".grb", ".grb2", ".zip", ".png")
_JOB = "climdown_job"
_STAY = 16  # chunks for each thread. Longer stays at a tile save little more, and scatter the writes further

Progress = Callable[[int, int], None]
Measure = Callable[[xr.Dataset], Mapping[str, Residual]]
Stamps = dict[Path, list[tuple[str, int, int]]]
Piece = tuple[int, int, Region]  # its number, its producer's, and its region


@dataclass(frozen=True)
class Output:
    """`path` is None for standard output. `shard` is (index from 0, count). `table` makes that CSV."""

    path: Path | None
    overwrite: bool = False
    resume: bool = False
    compress: bool = False
    pack: bool = False
    shard: tuple[int, int] | None = None
    table: bool = False

    def __post_init__(self) -> None:
        if self.path is None and (self.resume or self.shard):
            raise InputError("--resume and --shard need a file to write; give -o")
        if self.path is not None and self.path.suffix.lower() in _UNWRITTEN:
            raise InputError(f"climdown does not write {self.path.suffix}; end the name in .nc, .zarr or .tif")
        if (self.pack or self.compress) and self.format == "csv":
            raise InputError("--pack and --compress do not serve CSV; leave them out, or end the name in .nc")
        if self.pack and self.format == "geotiff":
            raise InputError("--pack serves NetCDF and Zarr; for GeoTIFF use --compress")

    @property
    def format(self) -> str:
        return _FORMATS.get(self.path.suffix.lower(), "netcdf") if self.path else "csv" if self.table else "netcdf"

    @property
    def direct_zarr(self) -> bool:
        return self.format == "zarr" and not self.pack

    @property
    def rewritten(self) -> bool:
        """Whether the output is made from a plain NetCDF file in a second pass."""
        return self.pack or self.format in ("geotiff", "csv") or (self.compress and self.format == "netcdf")


def write(
    plan: Plan,
    output: Output,
    engine: Engine,
    inputs: Sequence[Path],
    command: str,
    measure: Measure,
    progress: Progress,
) -> dict[str, Residual] | None:
    """Returns each variable's conservation error, or None if other shards or an earlier run finish the output.

    `measure` recomputes those errors from a file, for when packing has changed the values.
    """
    workspace = Workspace(output.path or scratch_folder() / "stdout.nc")
    stamps = _stamps(inputs)
    job = _job(plan, output, stamps)
    digest = hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:16]
    if (output.resume or output.shard) and _only_output(workspace) and _made_by(workspace.output, digest):
        _log.info("%s is already complete", workspace.output)
        return None
    if output.format == "csv" and (output.resume or output.shard) and not output.overwrite and _only_output(workspace):
        _log.info("%s exists, and a table does not record its job; add --overwrite to make it again", workspace.output)
        return None
    require_writable(workspace.output, inputs, output.overwrite)
    template = plan.described(command).assign_attrs({_JOB: digest})
    if output.format == "geotiff":
        from climdown.io.geotiff import require_raster

        require_raster(template)
    if output.format == "csv":
        from climdown.io.tables import require_table

        require_table(template)
    _prepare(workspace, job, plan, template, output)
    with workspace.claimed(shared=output.shard is not None):
        try:
            store = ZarrStore(workspace.data) if output.direct_zarr else NetcdfStore.open(workspace.data, plan.chunks)
            receipts = _fill(workspace, store, plan, output, engine, progress)
            _require_unchanged(stamps, workspace)
            if receipts is None:
                return None
            residual = _finish(workspace, store, plan, output, receipts, measure)
        except BaseException as error:
            full = isinstance(error, OSError) and error.errno in DISK_FULL
            worth_keeping = output.path and workspace.receipts() and not (full or isinstance(error, InputError))
            if workspace.folder.exists() and (output.resume or output.shard or worth_keeping):
                _log.warning("the finished chunks are kept in %s; add --resume to go on", workspace.folder)
            else:
                workspace.discard()
            if isinstance(error, OSError):
                raise RunError(f"cannot finish {workspace.output}: {error.strerror or error}") from error
            raise
    if output.path is None:
        with workspace.output.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    return residual


def as_begun(steps: Sequence[Step], output: Output) -> list[Step]:
    """The steps that finish an output which an earlier release began, or that recognise one which it finished."""
    if output.path is None or not (output.resume or output.shard):
        return list(steps)
    records = Workspace(output.path).records() or _recorded_in(output.path)
    if [record.operation for record in records[-len(steps) :]] != [step.name for step in steps]:
        return list(steps)
    return [s.as_begun(r.checksum, r.options) for s, r in zip(steps, records[-len(steps) :], strict=True)]


def _only_output(workspace: Workspace) -> bool:
    return workspace.output.exists() and not workspace.folder.exists()


def _recorded_in(path: Path) -> list[Record]:
    try:
        ds = open_input([path])
    except InputError:
        return []
    holders = (ds.attrs, *(v.attrs for v in ds.variables.values()))  # a GeoTIFF's tags are its bands'
    return next((read_records(attrs) for attrs in holders if _JOB in attrs), [])


def _prepare(workspace: Workspace, job: Mapping[str, Any], plan: Plan, template: xr.Dataset, output: Output) -> None:
    if workspace.folder.exists() and not (output.resume or output.shard):
        with workspace.claimed(shared=False):
            workspace.discard()
    if not workspace.folder.exists():
        require_room(workspace.output.parent, template.nbytes * (3 if output.rewritten else 2) // 2)
        create = partial(ZarrStore.create, compress=output.compress) if output.direct_zarr else NetcdfStore.create
        try:
            workspace.start(job, partial(create, template=template, chunks=plan.chunks))
        except (OSError, RuntimeError) as error:
            raise RunError(f"cannot create {workspace.output}: {error}; is the disk or the quota full?") from error
    workspace.require_same(job)


def _fill(
    workspace: Workspace, store: Store, plan: Plan, output: Output, engine: Engine, progress: Progress
) -> list[Receipt] | None:
    """Compute this run's chunks. Returns all receipts if it falls to this run to finish the output."""
    pieces = [(index, number, region) for index, (number, region) in enumerate(plan.regions())]
    shard, shards = output.shard or (0, 1)
    own, earlier = pieces[shard::shards], workspace.receipts()
    if plan.earlier:  # neighbours share the chunks of earlier steps, so they go to the same shard
        own = _in_step(pieces)[len(pieces) * shard // shards : len(pieces) * (shard + 1) // shards]
    todo = [
        p
        for p in own
        if p[0] not in earlier or earlier[p[0]].checksum != _stored_checksum(store, plan.producers[p[1]], p[2])
    ]
    if len(todo) < len(own):
        _log.info("%d of %d chunks were finished earlier", len(own) - len(todo), len(own))
    progress(len(own) - len(todo), len(own))
    order = _in_step(todo) if plan.earlier else _by_tile(todo, _STAY * engine.width) if plan.kept else todo
    together = min(max(len(todo) // (4 * engine.width), 1), _STAY) if plan.earlier else 1
    results = engine.map(partial(_produce, plan.producers, store), order, together)
    with workspace.journal() as record, closing(results):
        for done, receipt in enumerate(results, len(own) - len(todo) + 1):
            record(receipt)
            progress(done, len(own))
    receipts = workspace.receipts()
    if output.shard and (len(receipts) < len(pieces) or not (workspace.elect() or output.resume)):
        _log.info("shard %d/%d is done; the last one to finish puts %s in place", shard, shards, workspace.output)
        return None
    return [receipts[index] for index, _, _ in pieces]


def _in_step(pieces: Sequence[Piece]) -> list[Piece]:
    """All producers advance together along their first dimension, since they may read the same earlier chunks."""
    return sorted(pieces, key=lambda piece: piece[2][0].start if piece[2] else 0)


def _by_tile(pieces: Sequence[Piece], stay: int) -> list[Piece]:
    """In rounds, each with up to `stay` chunks of every producer at one tile, and then those at the next."""
    visits: defaultdict[tuple[int, ...], Iterator[int]] = defaultdict(itertools.count)

    def turn(piece: Piece) -> tuple[int, ...]:
        place = [cells.start for cells in piece[2][-2:]]
        return next(visits[piece[1], *place]) // stay, *place

    return sorted(pieces, key=turn)


def _produce(producers: Sequence[Producer], store: Store, piece: Piece) -> Receipt:
    index, number, region = piece
    block = producers[number].compute(region)
    for name, values in block.values.items():
        store.write(name, producers[number].part(name, region), values)
    return Receipt(index, sum(map(_checksum, block.values.values())), block.residual, block.warnings)


def _stored_checksum(store: Store, producer: Producer, region: Region) -> int | None:
    try:
        return sum(_checksum(store.read(name, producer.part(name, region))) for name in producer.names)
    except (ValueError, RuntimeError):  # half a Zarr chunk
        return None


def _checksum(values: np.ndarray) -> int:
    words = np.ascontiguousarray(values).view(f"u{values.itemsize}")
    return int(words.sum(dtype=words.dtype))


def _finish(
    workspace: Workspace,
    store: Store,
    plan: Plan,
    output: Output,
    receipts: Sequence[Receipt],
    measure: Measure,
) -> dict[str, Residual]:
    residual: dict[str, Residual] = {}
    for receipt in receipts:
        for name, part in receipt.residual.items():
            residual[name] = residual.get(name, Residual()) + part
    for message in dict.fromkeys(message for receipt in receipts for message in receipt.warnings):
        _log.warning("%s", message)
    store.annotate({name: total.attributes() for name, total in residual.items()})
    finished = workspace.folder / "rewritten" if output.rewritten else store.path
    if output.format == "geotiff":
        from climdown.io.geotiff import netcdf_to_geotiff

        netcdf_to_geotiff(store.path, finished, output.compress)
    elif output.format == "csv":
        from climdown.io.tables import netcdf_to_csv

        netcdf_to_csv(store.path, finished)
    elif output.rewritten:
        from climdown.io.packing import rewrite

        shutil.rmtree(finished, ignore_errors=True)
        rewrite(
            store.path,
            finished,
            plan.chunks,
            plan.packable if output.pack else (),
            output.compress,
            output.format == "zarr",
        )
    if output.pack:
        residual = dict(measure(open_input([finished])))
        gc.collect()  # closes the file, which HDF5 will not open for writing while it is open for reading
        annotate = ZarrStore(finished).annotate if output.format == "zarr" else partial(annotate_netcdf, finished)
        annotate({name: total.attributes() for name, total in residual.items()})
    workspace.deliver(finished)
    return residual


def _stamps(inputs: Sequence[Path]) -> Stamps:
    """The name, size and time of change of each input's files."""
    stamps: Stamps = {}
    for path in inputs:
        files = (file for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file())
        stamps.setdefault(path, []).extend((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)
    return stamps


def _require_unchanged(stamps: Stamps, workspace: Workspace) -> None:
    """A NetCDF-3 file that is cut short reads as zeros, and a Zarr store that loses chunks as missing values."""
    for path, before in stamps.items():
        if (path.exists() or len(before) > 1) and set(_stamps([path])[path]) != set(before):
            workspace.discard()
            raise InputError(
                f"{path} changed while it was being read, so nothing was written; run again once it is whole"
            )


def _job(plan: Plan, output: Output, stamps: Stamps) -> dict[str, Any]:
    """All that must be the same for chunks of two runs to belong together."""
    layout = {name: [plan.template.variables[name].shape, chunks] for name, chunks in plan.chunks.items()}
    chain = [[own.operation, own.options, own.model_checksum or own.model_name] for own in plan.earlier]
    return {
        "input": hashlib.sha256(json.dumps([s for own in stamps.values() for s in own]).encode()).hexdigest(),
        "model": plan.model_checksum or plan.model_name,
        "options": [plan.operation, plan.options, output.compress, output.pack],
        "layout of the chunks": layout,
    } | ({"chain": chain} if chain else {})


def _made_by(path: Path, digest: str) -> bool:
    try:
        ds = open_input([path])
    except InputError:
        return False
    return any(attrs.get(_JOB) == digest for attrs in (ds.attrs, *(v.attrs for v in ds.variables.values())))


def expected_memory(plan: Plan, engine: Engine) -> int:
    """Bytes, roughly: the libraries and what each process keeps, and one chunk in work on each thread."""
    libraries = (550 if any(own.model_checksum for own in (*plan.earlier, plan)) else 250) << 20
    return libraries * (1 + (engine.workers or 0)) + plan.kept * (engine.workers or 1) + plan.memory * engine.width
