"""Opening any supported file, or many, as one flat and lazy dataset.

The dataset is as CF stores it, but for masking and unpacking: times are numbers with units, and auxiliary
coordinates are plain variables that the `coordinates` attribute names. So what is not refined is carried
over exactly.
"""

from __future__ import annotations

import glob
import logging
import shutil
import sys
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path

import xarray as xr

from climdown.dataset import Described, Selection
from climdown.errors import InputError
from climdown.folders import scratch_folder
from climdown.grids.detection import find_grids
from climdown.io.chunked import damaged, readable
from climdown.io.combining import combine, side_by_side
from climdown.io.netcdf import open_netcdf
from climdown.io.tidying import tidy
from climdown.io.zarr_stores import open_zarr
from climdown.variables.calendars import time_name
from climdown.version import REVISION

_log = logging.getLogger(__name__)
STDIN = "-"
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_LARGEST_ZIP_RATIO = 500


def input_paths(names: Iterable[str | Path]) -> list[Path]:
    """Expand globs and folders, and copy standard input (no name, or `-`) to a file."""
    paths = []
    for name in list(names) or [STDIN]:
        path = Path(name).expanduser()
        if str(name) == STDIN:
            paths.append(_spool())
        elif path.is_dir() and not is_zarr(path):
            inside = [p for p in sorted(path.iterdir()) if is_zarr(p) or (p.is_file() and _format(p))]
            if not inside:
                raise InputError(f"{path} is a folder with no NetCDF, GRIB, Zarr or GeoTIFF in it")
            paths += inside
        elif path.exists():
            paths.append(path if path.is_dir() or path.is_file() else _spool(path))
        elif matches := sorted(glob.glob(str(path))):  # noqa: PTH207 - the pattern may be absolute
            paths += map(Path, matches)
        else:
            raise InputError(f"{name}: no such file")
    return list(dict.fromkeys(paths))


def open_input(paths: Sequence[Path], missing: Sequence[float] = (), revision: int = REVISION) -> xr.Dataset:
    """The files as one series, read as runs of that `revision` read them.

    `missing` are values that mean "no data" without the files saying so.
    """
    return combine([(path.name, _open(path, missing, revision)) for path in paths])


def describe_input(paths: Sequence[Path], selection: Selection, revision: int, in_time: bool) -> Described:
    """The files as a run of that `revision` read them, with a warning if they are read otherwise today.

    `in_time` says that the run refines in time, so that it matters what each value covers.
    """
    data = Described(open_input(paths, selection.missing, revision), selection, revision=revision)
    if revision < REVISION:
        today = Described(open_input(paths, selection.missing), selection).fields
        if changed := [n for n, f in data.fields.items() if n in today and not f.read_as(today[n], in_time)]:
            _log.warning(
                "the output was begun by an earlier climdown, which misread %s, and keeps to that reading; "
                "make it afresh to get what `climdown info` shows",
                ", ".join(changed),
            )
    return data


def open_each_series(
    paths: Sequence[Path],
    missing: Sequence[float],
    tag: Callable[[str, str], Hashable] = lambda file, name: None,
) -> Iterator[tuple[tuple[str, ...], xr.Dataset]]:
    """Files that continue each other in time, and agree in `tag(file, variable)`, are joined.

    Any others stand alone.
    """
    alike: defaultdict[Hashable, list[tuple[str, xr.Dataset]]] = defaultdict(list)
    for path in paths:
        ds = _open(path, missing)
        alike[tuple((name, grid.key, tag(path.name, name)) for name, grid in find_grids(ds).items())].append(
            (path.name, ds)
        )
    for files in alike.values():
        try:
            series = [(tuple(name for name, _ in files), combine(files))]
        except InputError:
            series = [((name,), ds) for name, ds in files]
        yield from series


def _open(path: Path, missing: Sequence[float], revision: int = REVISION) -> xr.Dataset:
    try:
        form = "zarr" if is_zarr(path) else _format(path)
        if form == "zip":
            return open_input(input_paths([_unpack(path)]), missing, revision)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about fill values and metadata, which `tidy` settles
            parts = _open_parts(_by_plain_name(path), form, revision)
        return side_by_side([(label, tidy(_readable(part, path), missing, revision)) for label, part in parts])
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise damaged(path, error) from error


def _by_plain_name(path: Path) -> Path:
    """A link to a file whose path is not UTF-8, as from an old archive: the C libraries' wrappers refuse those."""
    if is_utf8(path.absolute()):
        return path
    link = scratch_folder() / path.name.encode(errors="replace").decode()
    link.symlink_to(path.resolve())
    return link


def is_utf8(path: Path) -> bool:
    """False for a name in another encoding, which Python holds with surrogates."""
    return str(path).encode(errors="ignore").decode() == str(path)


def _readable(ds: xr.Dataset, path: Path) -> xr.Dataset:
    times = ds.variables[name].dims if (name := time_name(ds)) else ()
    fields = {n: v for n, v in ds.data_vars.variables.items() if v.ndim >= 2 and v.dtype.kind in "fiub"}
    return ds.assign({n: readable(v, path, times[0] if times else None) for n, v in fields.items()})


def _open_parts(path: Path, form: str | None, revision: int) -> list[tuple[str, xr.Dataset]]:
    if form == "netcdf":
        return open_netcdf(path)
    if form == "grib":
        from climdown.io.grib import open_grib

        return open_grib(path)
    if form == "tiff":
        from climdown.io.geotiff import open_geotiff

        return [("", open_geotiff(path))]
    if form == "zarr":
        return open_zarr(path, revision)
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty; copy or download it again")
    raise InputError(f"{path} is not NetCDF, GRIB, Zarr, GeoTIFF or a zip of those; unpack or convert it first")


def _format(path: Path) -> str | None:
    """By content, since a download named .nc may be a zip."""
    with path.open("rb") as file:
        head = file.read(4096)
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05") or b"\x89HDF" in (
        head[i : i + 4] for i in (0, 512, 1024, 2048)
    ):
        return "netcdf"
    if head[:4] == b"PK\x03\x04":
        return "zip"
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "tiff"
    start = head.find(b"GRIB")  # bulletins put a header first
    return "grib" if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def _unpack(path: Path) -> Path:
    folder = scratch_folder() / path.name
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > min(shutil.disk_usage(folder.parent).free, max(_LARGEST_ZIP_RATIO * path.stat().st_size, 1 << 28)):
            raise InputError(f"{path} claims to unpack to {size / 1e9:.3g} GB; if that is right, unzip it yourself")
        archive.extractall(folder)
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        folder = inside[0]
    if any(member.is_file() and _format(member) == "zip" for member in inside):
        raise InputError(f"{path} is a zip within a zip; unzip it yourself")
    return folder


def _spool(pipe: Path | None = None) -> Path:
    if pipe is None and sys.stdin.isatty():
        raise InputError("no input: name a file, or pipe one in")
    path = scratch_folder() / "stdin"
    with path.open("wb") as file, pipe.open("rb") if pipe else sys.stdin.buffer as source:
        shutil.copyfileobj(source, file)
    if not path.stat().st_size:
        raise InputError("no input: standard input is empty; name a file, or pipe one in")
    return path
