"""The tiles of the Copernicus GLO-90 elevation model: from the web through a cache, or from a folder.

This is the only module that uses the network.
"""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from climdown.errors import InputError, RunError
from climdown.grids.grid import Axis, Geographic, Grid
from climdown.terrain.averaging import Square

T = TypeVar("T")

ADDRESS = "https://copernicus-dem-90m.s3.amazonaws.com"
CREDIT = (
    "produced using Copernicus WorldDEM-90 © DLR e.V. 2010-2014 and © Airbus Defence and Space GmbH 2014-2018 "
    "provided under COPERNICUS by the European Union and ESA; all rights reserved"
)
LIABILITY = (
    "The organisations in charge of the Copernicus programme by law or by delegation do not incur any liability "
    "for any use of the Copernicus WorldDEM-90"
)
TILE_LIST = "tileList.txt"
_NAME = r"Copernicus_DSM_COG_30_([NS])(\d\d)_00_([EW])(\d{3})_00_DEM"
_PAUSES = (0.5, 1.0, 3.0)  # seconds before each further try
_TIMEOUT = 30  # seconds of silence
_MOST_PIXELS = 1 << 24


class _UnusableError(Exception):
    """A file that is not the tile that its name says."""


def tile_name(square: Square) -> str:
    """By the south-west corner, as in Copernicus_DSM_COG_30_N46_00_E007_00_DEM. The 30 is tenths of an arc second."""
    south, west = square
    return f"Copernicus_DSM_COG_30_{'NS'[south < 0]}{abs(south):02d}_00_{'EW'[west < 0]}{abs(west):03d}_00_DEM"


def without_password(text: str) -> str:
    """An address as it may be printed and recorded."""
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


@dataclass(frozen=True)
class Tiles:
    """Tiles lie in `folder` as NAME/NAME.tif or NAME.tif. With an `address`, that folder is the cache of its tiles."""

    folder: Path
    address: str | None = None

    @classmethod
    def at(cls, source: str | None, cache: str | None = None) -> Tiles:
        """From a web address or a folder; by default, from the public bucket. Each address has a cache of its own."""
        source = (ADDRESS if source is None else source).removeprefix("file://")
        if "://" not in source:
            if not (source and Path(source).expanduser().is_dir()):
                raise InputError(f"--source {source} is neither a folder nor an address that begins with https://")
            return cls(Path(source).expanduser())
        if not re.fullmatch(r"(?i)https?://[^/\s?#]+[^\s?#]*", source):
            raise InputError("--source takes a folder, or an address like https://host/path with no query")
        import pooch

        address = source.rstrip("/")
        root = Path(cache or os.environ.get("CLIMDOWN_CACHE") or pooch.os_cache("climdown")).expanduser()
        digest = hashlib.sha256(without_password(address).encode()).hexdigest()[:12]
        return cls(root / ("glo-90" if address == ADDRESS else f"glo-90-{digest}"), address)

    def __str__(self) -> str:
        return without_password(self.address) if self.address else str(self.folder)

    def stored(self, square: Square) -> Path | None:
        """The tile's file, if it is on this machine."""
        name = tile_name(square)
        paths = self.folder / name / f"{name}.tif", self.folder / f"{name}.tif"
        return next((path for path in paths if path.is_file()), None)

    def listed(self) -> set[Square] | None:
        """The tiles that the source says there are, if it has a list of them."""
        path = self.folder / TILE_LIST
        if self.address and not path.is_file():
            return self._download(TILE_LIST, _read_list, optional=True)
        return _read_list(path) or None if path.is_file() else None

    def fetch(self, square: Square) -> Path | None:
        """The tile's file, whole and readable; None if the source has no such tile."""
        if path := self.stored(square):
            try:
                _read(path, square)
                return path
            except _UnusableError as error:
                if not self.address:
                    raise InputError(f"{path} {error}; copy it again") from None
        name = tile_name(square)
        if self.address and self._download(f"{name}/{name}.tif", lambda file: _read(file, square)):
            return self.stored(square)
        return None

    def known_as_sea(self, square: Square) -> bool:
        """Whether `note_sea` was called for it, so that nobody need be asked again."""
        return (self.folder / f"{tile_name(square)}.sea").exists()

    def note_sea(self, square: Square) -> None:
        """Keep in the cache that the source has no tile there, and rightly so."""
        if self.address and self.folder.is_dir():
            (self.folder / f"{tile_name(square)}.sea").touch()

    def _download(self, name: str, read: Callable[[Path], T], optional: bool = False) -> T | None:
        """What `read` makes of a file, which enters the cache only then. None if the server has none."""
        import pooch
        import requests

        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(prefix=".download-", dir=self.folder)
        except OSError as error:
            raise InputError(f"cannot keep tiles in {self.folder}: {error.strerror}; choose a --cache") from None
        with scratch:
            file = Path(scratch.name) / "file"
            for pause in (0, *_PAUSES):
                time.sleep(pause)
                try:
                    pooch.HTTPDownloader(timeout=_TIMEOUT, chunk_size=1 << 16)(f"{self.address}/{name}", file, None)
                    if not (result := read(file)):
                        return None
                    (self.folder / name).parent.mkdir(exist_ok=True)
                    file.replace(self.folder / name)
                    return result
                except requests.HTTPError as error:
                    assert error.response is not None
                    status = error.response.status_code
                    if status in (404, 410) or (optional and status == 403):
                        return None
                    why = f"the server answers {status} {error.response.reason}"
                    if status < 500 and status not in (408, 429):
                        break
                except requests.exceptions.SSLError:
                    why = "its certificate is not trusted (REQUESTS_CA_BUNDLE names those that are)"
                except (requests.ConnectionError, requests.Timeout):
                    why = "there is no connection"
                except requests.exceptions.InvalidURL:
                    raise InputError(f"--source {self} is no valid address") from None
                except requests.RequestException:
                    why = "the download broke off"
                except _UnusableError as error:
                    why = f"what came {error}"
                except OSError as error:
                    raise RunError(f"cannot keep tiles in {self.folder}: {error.strerror}; choose a --cache") from None
        raise RunError(
            f"cannot fetch {Path(name).name} from {self}: {why}; what has arrived is kept, so try again, "
            "or give a mirror or a folder of tiles with --source"
        )


def read_tile(path: Path, square: Square) -> tuple[Grid, np.ndarray]:
    """The pixels as the file places them, and their heights in metres, NaN where it has none. Not to be changed."""
    try:
        return _recently_read(path, square, path.stat().st_mtime_ns)
    except (_UnusableError, OSError):
        raise RunError(f"{path} was changed or removed while it was in use; run the command again") from None


def _read(path: Path, square: Square) -> tuple[Grid, np.ndarray]:
    """Pixels are centred on whole degrees, so a tile lies half a pixel north and west of its square.

    They widen towards the poles, from 1,200 to a degree up to 50° to 120 beyond 85°.
    """
    import rasterio

    try:
        with rasterio.open(path.resolve(), driver="GTiff") as raster:
            transform, (rows, columns) = raster.transform, raster.shape
            y, x = transform.f + transform.e * np.arange(rows + 1), transform.c + transform.a * np.arange(columns + 1)
            miss = np.array([y.min(), x.min(), y.max() - 1, x.max() - 1]) - np.tile(square, 2)
            if rows * columns > _MOST_PIXELS or (np.abs(miss) > np.abs([transform.e, transform.a] * 2) * 1.01).any():
                raise _UnusableError("does not lie where its name says")
            heights = raster.read(1, out_dtype="f4", masked=True).filled(np.nan)
            heights = heights * np.float32(raster.scales[0]) + np.float32(raster.offsets[0])
    except (rasterio.errors.RasterioError, rasterio.errors.RasterioIOError):  # unrelated before rasterio 1.4
        raise _UnusableError("is cut short or is no GeoTIFF") from None
    heights[~(np.abs(heights) < 12_000)] = np.nan  # the mark of a void is not always declared
    return Grid(Axis.of_edges("lat", y, None), Axis.of_edges("lon", x, None), Geographic(), angular=True), heights


@lru_cache(maxsize=16)
def _recently_read(path: Path, square: Square, modified: int) -> tuple[Grid, np.ndarray]:
    return _read(path, square)


def _read_list(path: Path) -> set[Square]:
    found = re.findall(_NAME, path.read_text(errors="replace"))
    return {(int(lat) * (-1 if ns == "S" else 1), int(lon) * (-1 if ew == "W" else 1)) for ns, lat, ew, lon in found}
