"""Local lapse rates: how a model's field changes with the height of the model's own ground."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from climdown.models.splines import gaussian_taps

REACH = 7  # cells on every side that a cell's rate depends on
STEEPEST = -0.0098  # K per m: dry adiabatic
STRONGEST_INVERSION = 0.0294  # as in the Met Office's IMPROVER

_WINDOW = 2.0  # cells
_SAMPLES = 9.0  # how many independent values a whole window is worth: weather is smooth
_USUAL_SPREAD = 0.0015  # K per m: how far true rates commonly lie from the usual one
_CLEAR = 6.0  # the squared standard errors from which a slope is clear
_SHARPEST_COAST = 10.0  # K
_LEAST_NOISE = 0.02  # K
_LEAST_RELIEF = 4.0  # m of `detail`; less tells nothing
_LEAST_COAST = 0.01  # the same for land fraction

Cells = tuple[slice, slice]


class Slopes(NamedTuple):
    lapse: np.ndarray  # K per m of height
    coast: np.ndarray  # K from open water to land


def local_slopes(
    temperature: np.ndarray, height: np.ndarray, land: np.ndarray, usual: float | np.ndarray, at: Cells | None = None
) -> Slopes:
    """Around each cell of (..., rows, columns), which may have gaps; or faster, in a small window, those `at` alone.

    The temperature's detail is regressed on that of `height` (m) and of `land` (a fraction), which broadcast with it,
    so that a coast is not taken for a slope. The lapse rate is drawn towards `usual` as far as it is uncertain, but a
    departure that the data leave no doubt of, such as an inversion, is kept.
    """
    valid = np.isfinite(temperature)
    whole, first = valid.all(), valid[:1] if valid.ndim > np.ndim(height) else valid
    valid = first if whole or (valid == first).all() else valid
    window_sum = _window_sum if at is None else partial(_window_sum_at, at)
    t = _small_detail(temperature) if at is not None and whole else detail(temperature)
    h, c = (detail(np.where(valid, plane, np.nan)) for plane in (height, land))
    cc = window_sum(c * c) + _LEAST_COAST**2
    ch, ct = window_sum(c * h), window_sum(c * t)
    hh = np.maximum(window_sum(h * h) - ch * ch / cc, 1e-6)
    ht = window_sum(h * t) - ch * ct / cc
    noise = np.maximum(window_sum(t * t) - ct * ct / cc - ht * ht / hh, 0) + _LEAST_NOISE**2
    noise /= np.maximum(_SAMPLES * window_sum(valid.astype("f4")) ** 3, 1e-3)  # a few cells may fit by chance

    departure, doubt = ht / hh - usual, noise / hh
    spread = _USUAL_SPREAD**2 + np.maximum(departure * departure - _CLEAR * doubt, 0) / 4
    trust = spread / (spread + doubt) * (hh * hh / (hh * hh + _LEAST_RELIEF**4))
    lapse = np.asarray(usual + trust * departure, "f4").clip(STEEPEST, STRONGEST_INVERSION)
    coast = (ct - ch * lapse) / cc
    square = coast * coast
    return Slopes(lapse, (coast * square / (square + _CLEAR * noise / cc)).clip(-_SHARPEST_COAST, _SHARPEST_COAST))


def detail(field: np.ndarray) -> np.ndarray:
    """The waves of two to eight cells in (..., rows, columns). Ramps have none, also beside edges and gaps."""
    field = np.asarray(field, "f4")
    bend = np.zeros_like(field)
    for axis in (-2, -1):
        own, into = np.moveaxis(field, axis, 0), np.moveaxis(bend, axis, 0)
        second = (own[1:-1] - own[:-2]) + (own[1:-1] - own[2:])
        into[1:-1] += np.where(np.isnan(second), 0, second)
    for axis in (-2, -1):
        own = np.moveaxis(bend, axis, 0)
        beside = own * np.float32(1 / 3)
        own[1:] += beside[:-1]
        own[:-1] += beside[1:]
    return bend * np.float32(0.18)


def _window_sum(field: np.ndarray) -> np.ndarray:
    """A Gaussian mean in which what lies beyond the edges counts as zero."""
    for axis in (-2, -1):
        field = ndimage.correlate1d(field, gaussian_taps(_WINDOW), axis, mode="constant")
    return field


def _window_sum_at(cells: Cells, field: np.ndarray) -> np.ndarray:
    down, along = (_matrices(size)[0][part] for size, part in zip(field.shape[-2:], cells, strict=True))
    return np.asarray(down @ _along_rows(field, along))


def _small_detail(field: np.ndarray) -> np.ndarray:
    """`detail` of a field with no gaps, as matrix products."""
    (_, smooth, bend), (_, along_smooth, along_bend) = map(_matrices, field.shape[-2:])
    result = bend @ _along_rows(field, along_smooth)
    result += smooth @ _along_rows(field, along_bend)
    return np.asarray(result)


def _along_rows(field: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(field.reshape(-1, field.shape[-1]) @ matrix.T).reshape(*field.shape[:-1], -1)


@cache
def _matrices(size: int) -> list[np.ndarray]:
    """Along an axis: the Gaussian window, the smoothing in `detail`, and `detail` itself."""
    cells = np.eye(size)
    smooth = cells + (np.eye(size, k=1) + np.eye(size, k=-1)) / 3
    window = ndimage.correlate1d(cells, gaussian_taps(_WINDOW), 0, mode="constant")
    return [np.asarray(own, "f4") for own in (window, smooth, detail(cells[:, None])[:, 0].T)]
