"""Reading a table of sites as people save it."""

from __future__ import annotations

import codecs
import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from climdown.errors import InputError

_log = logging.getLogger(__name__)
Row = tuple[int, list[str]]  # its number as a spreadsheet shows it, and its cells

# By preference, where a table has several.
_HEADERS = {
    "latitude": (r"lat(itude)?", r"y"),
    "longitude": (r"lon(g|gitude)?|lng", r"x"),
    "elevation": (r"elev(ation)?", r"alt(itude)?", r"height", r"ele|z"),
    "id": (r"id|(station|site|stn) ?(id|code|no|number)", r"station|site|code", r"((station|site) ?)?name|location"),
}
_QUALIFIERS = r"[(\[].*[)\]]|\b(in|deg(rees?)?|dd|decimal|wgs ?84|[nsew]|m|km|ft|feet|met(er|re)s|m?asl|a?msl)\b"
_DELIMITERS = (",", ";", "\t", "|", " ")
_ENCODINGS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_BLANK = r"|-+|\.|\?|#?n/?a|nan|null|none|unknown|-9999*([.,][09]+)?"
_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_ANGLE = re.compile(
    rf"([nsew]?)\s*([-+]?)\s*({_NUMBER})\s*(?:[°o˚]\s*(?:({_NUMBER})\s*['’′]?\s*(?:({_NUMBER})\s*(?:\"|”|′′|'')?)?)?)?"
    r"\s*([nsew]?)"
)
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_LOWEST, _HIGHEST = -500.0, 9000.0
_HEADER_WITHIN = 100  # rows


@dataclass(frozen=True, eq=False)
class Sites:
    """Places in degrees. `elevation` is in metres above sea level, and NaN where it is not given."""

    ids: tuple[str, ...]
    lat: np.ndarray
    lon: np.ndarray
    elevation: np.ndarray


def read_sites(name: str | Path) -> Sites:
    """From delimited text with a header, in any of the usual encodings and separators."""
    path = Path(name).expanduser()
    try:
        text = _decoded(path.read_bytes(), path.name)
    except OSError as error:
        raise InputError(f"cannot read the sites in {path}: {error.strerror}") from None
    try:
        tables = [list(_rows(text, delimiter)) for delimiter in _DELIMITERS]
    except csv.Error as error:
        raise InputError(f"{path.name} is not a table of sites ({error}); save it as CSV") from None
    return sites_of(max(tables, key=lambda rows: _header(rows)[1]), path.name)


def sites_of(rows: Sequence[Row], label: str) -> Sites:
    """From rows of text, of which one is the header. Without ids, the sites are numbered from 1."""
    if not rows:
        raise InputError(f"{label} is empty; it needs a header such as id,lat,lon,elevation and a row for each site")
    start = _header(rows)[0]
    first, header = rows[start]
    columns = _checked_columns(header, f"{label}, row {first}")
    body = list(_body(rows[start + 1 :], header, columns, label))
    if not body:
        raise InputError(f"{label} has no sites below its header in row {first}")
    marks = {mark for _, own in body for key in ("latitude", "longitude") for mark in ".," if mark in own[key]}
    unit = (
        re.search(r"(?<![a-z])(km|ft|feet)\b", header[columns["elevation"]].lower()) if "elevation" in columns else None
    )
    seen: dict[str, int] = {}
    places = []
    for count, (number, own) in enumerate(body, 1):
        name = own.get("id", str(count))
        try:
            if not name:
                raise ValueError("the site has no id")
            if seen.setdefault(name, number) != number:
                raise ValueError(f"the id {name!r} is already in row {seen[name]}; give each site its own")
            lat, lon = (_degrees(own[key], key, header[columns[key]]) for key in ("latitude", "longitude"))
            places.append((lat, lon, _elevation(own.get("elevation", ""), marks, unit[1] if unit else "m")))
        except ValueError as error:
            raise InputError(f"{label}, row {number}: {error}") from None
    return Sites(tuple(seen), *np.array(places).T)


def is_coordinate(heading: str) -> bool:
    """Whether a column of that name would be taken for the latitude or the longitude."""
    return bool(_columns([heading]).keys() & {"latitude", "longitude"})


def site_at(point: Sequence[float]) -> Sites:
    """One site, from its latitude, longitude and perhaps elevation."""
    if len(point) not in (2, 3):
        raise InputError("--at-point takes LAT LON, or LAT LON ELEVATION")
    lat, lon, elevation = (*(repr(float(number)) for number in point), "")[:3]
    try:
        place = _degrees(lat, "latitude"), _degrees(lon, "longitude"), _elevation(elevation, {"."}, "m")
    except ValueError as error:
        raise InputError(f"--at-point takes LAT LON [ELEVATION]: {error}") from None
    return Sites(("point",), *np.array([place]).T)


def _decoded(content: bytes, label: str) -> str:
    if content[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{label} is a workbook or an archive; save the sheet of sites as CSV")
    encoding = next((name for mark, name in _ENCODINGS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if re.search(r"[^\x00-\x7f]{4}|\ufffd", text):
            _log.warning("%s is neither UTF-8 nor Western Windows text, so ids may be garbled; save it as UTF-8", label)
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise InputError(f"{label} is not text; give the sites as CSV, or areas with --polygons")
    return text.replace("\ufeff", "")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Those that are not empty."""
    lines = io.StringIO(text, newline=None)
    source = (line.strip().replace("\t", " ") for line in lines) if delimiter == " " else lines
    for number, cells in enumerate(csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1):
        # A spreadsheet is told to keep 007 by writing it ="007".
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b")) for cell in cells]
        if any(cells):
            yield number, cells


def _columns(header: Sequence[str]) -> dict[str, list[int]]:
    """For each thing that a row names, the columns that have the most preferred name for it."""
    words = [re.sub(r"[_.\-/#°º]", " ", unicodedata.normalize("NFKC", cell).lower()) for cell in header]
    words = [" ".join(re.sub(_QUALIFIERS, " ", word).split()) for word in words]
    found = {}
    for key, patterns in _HEADERS.items():
        owner = "" if key == "id" else "(?:(?:station|site|stn) ?)?"
        matches = ([i for i, w in enumerate(words) if re.fullmatch(f"{owner}(?:{p})", w)] for p in patterns)
        if own := next(filter(None, matches), None):
            found[key] = own
    return found


def _header(rows: Sequence[Row]) -> tuple[int, tuple[bool, bool, int]]:
    """The row that is most like a header, and how like one it is. A title may name columns too, but heads none."""

    def likeness(index: int) -> tuple[bool, bool, int]:
        columns = _columns(rows[index][1])
        placed = [columns[key][0] for key in ("latitude", "longitude") if key in columns]
        heads = any(
            all(re.search(r"\d", "".join(cells[i : i + 1])) for i in placed) for _, cells in rows[index + 1 : index + 3]
        )
        return len(placed) == 2, bool(placed) and heads, len(columns)

    scores = [likeness(index) for index in range(min(len(rows), _HEADER_WITHIN))] or [(False, False, 0)]
    return scores.index(max(scores)), max(scores)


def _checked_columns(header: Sequence[str], where: str) -> dict[str, int]:
    columns = _columns(header)
    for key, names in (("latitude", "lat or latitude"), ("longitude", "lon, long or longitude")):
        if key not in columns:
            raise InputError(f"{where}: no {key} column among {', '.join(header)[:100]!r}; head it {names}")
    for key, own in columns.items():
        if len(own) > 1 and key != "id":
            raise InputError(f"{where}: {header[own[0]]!r} and {header[own[1]]!r} are both the {key}; keep one")
    if "id" not in columns and not header[0]:  # pandas and R leave the header of their index empty
        columns["id"] = [0]
    if "id" not in columns:
        _log.warning("%s: no column is headed id, name or station, so the sites are numbered from 1", where)
    return {key: own[0] for key, own in columns.items()}


def _body(
    rows: Sequence[Row], header: Sequence[str], columns: dict[str, int], label: str
) -> Iterator[tuple[int, dict[str, str]]]:
    """The cells of each site, without comments, a row of units, repeated headers, and notes below the table."""
    width = max(i for i, cell in enumerate(header) if cell) + 1
    full = [index for index, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1]
    for index, (number, cells) in enumerate(rows):
        own = {key: "".join(cells[column : column + 1]) for key, column in columns.items()}
        if not (_ANGLE.fullmatch(_plain(own["latitude"])) or _ANGLE.fullmatch(_plain(own["longitude"]))):
            units = index == 0 and re.match(r"[(\[]?(°|deg|dd|-+$|:-)", own["latitude"].lower())
            if units or cells[0].startswith("#") or cells == list(header):
                continue
            if full and index > full[-1]:
                _log.warning("%s, row %d: %r is taken for a note, not a site", label, number, " ".join(cells).strip())
                continue
        if any(cells[width:]) and (any(cells[len(header) :]) or not re.search(r"[^\d\s.,]", "".join(cells[width:]))):
            raise InputError(
                f"{label}, row {number}: more cells than the header has; put quotes round a value with a comma in it"
            )
        if re.search(r"\n.*\d[,;\t]\s*-?\d", "".join(cells)):
            raise InputError(f"{label}, row {number}: a cell takes in the rows below it; close its quotes")
        yield number, {key: " ".join(cell.split()) for key, cell in own.items()}


def _plain(text: str) -> str:
    return re.sub(r"[−–—‐]", "-", unicodedata.normalize("NFKC", text).lower()).lstrip("'")


def _degrees(text: str, key: str, header: str = "") -> float:
    """From 46.5, 46,5, 46.5 N or 46°30'00"N."""
    match, sides, limit = _ANGLE.fullmatch(_plain(text)), *(("ns", 90) if key == "latitude" else ("ew", 360))
    if not text:
        raise ValueError(f"the {key} is missing")
    if not match or (side := match[1] + match[6]) not in ("", *sides) or (side and match[2] == "-"):
        raise ValueError(f"{text!r} is not a {key}; write it in degrees, like 46.5 or -8.25")
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(3, 4, 5))
    value = degrees + minutes / 60 + seconds / 3600
    if value > limit or max(minutes, seconds) >= 60:
        swapped = key == "latitude" and 90 < value <= 360
        hint = "are latitude and longitude swapped?" if swapped else "give it in decimal degrees"
        raise ValueError(f"the {key} {text} is impossible; {hint}")
    side = side or "".join(re.findall(rf"(?<![a-z])({sides[1]})\W*$", header.lower()))
    return -value if match[2] == "-" or side == sides[1] else value


def _elevation(text: str, marks: set[str], unit: str) -> float:
    """In metres. `marks` are the decimal marks of the table's places: they tell what 1,234 and 1.234 mean."""
    plain = _plain(text)
    if re.fullmatch(_BLANK, plain):
        return math.nan
    if stated := re.search(r"\s*(km|m|ft|feet)\.?( ?a\.?s\.?l\.?)?$", plain):
        plain, unit = plain[: stated.start()], stated[1]
    if grouped := re.fullmatch(r"[-+]?[1-9]\d?([.,'’ ])\d{3}([.,]\d*)?", plain):
        unsure = grouped[1] in ".," and not grouped[2] and unit != "km"
        if unsure and len(marks) != 1:
            raise ValueError(f"the elevation {text} may have a decimal mark or a mark of thousands; leave that out")
        if grouped[1] not in ".," or grouped[2] or (unsure and grouped[1] not in marks):
            plain = plain.replace(grouped[1], "", 1)
    if not re.fullmatch(rf"[-+]?{_NUMBER}", plain):
        raise ValueError(f"{text!r} is not an elevation; give metres above sea level, or leave it empty")
    metres = float(plain.replace(",", ".")) * _METRES[unit]
    if not _LOWEST <= metres <= _HIGHEST:
        raise ValueError(f"the elevation {text} is not that of any ground; give metres above sea level")
    return metres
