"""Opening any supported file, or many, as one flat and lazy dataset.

The dataset is as CF stores it, but for masking and unpacking: times are numbers with units, and auxiliary
coordinates are plain variables that the `coordinates` attribute names. So what is not refined is carried
over exactly.
"""

from __future__ import annotations

import glob
import shutil
import sys
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path

import xarray as xr

from climdown.errors import InputError
from climdown.folders import scratch_folder
from climdown.grids.detection import find_grids
from climdown.io.combining import combine, side_by_side
from climdown.io.netcdf import RAW, check_sizes, open_netcdf
from climdown.io.tidying import tidy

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


def open_input(paths: Sequence[Path], missing: Sequence[float] = ()) -> xr.Dataset:
    """The files as one series. `missing` are values that mean "no data" without the files saying so."""
    return combine([(path.name, _open(path, missing)) for path in paths])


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


def _open(path: Path, missing: Sequence[float]) -> xr.Dataset:
    try:
        form = "zarr" if is_zarr(path) else _format(path)
        if form == "zip":
            return open_input(input_paths([_unpack(path)]), missing)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about fill values and metadata, which `tidy` settles
            parts = _open_parts(path, form)
        return side_by_side([(label, tidy(part, missing)) for label, part in parts])
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: no permission to read it") from None
    except Exception as error:  # each library has exceptions of its own for a damaged file
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:160]
        raise InputError(f"{path} is truncated or damaged ({cause}); copy or download it again") from error


def _open_parts(path: Path, form: str | None) -> list[tuple[str, xr.Dataset]]:
    if form == "netcdf":
        return open_netcdf(path)
    if form == "grib":
        from climdown.io.grib import open_grib

        return open_grib(path)
    if form == "tiff":
        from climdown.io.geotiff import open_geotiff

        return [("", open_geotiff(path))]
    if form == "zarr":
        import zarr

        for _, member in zarr.open_group(path, mode="r").members(max_depth=None):
            if isinstance(member, zarr.Array):
                check_sizes(path, member.shape)
        groups = xr.open_groups(path.resolve(), engine="zarr", **RAW)
        return [(Path(name).name, ds) for name, ds in groups.items()]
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
