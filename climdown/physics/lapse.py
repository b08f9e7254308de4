"""Local lapse rates: how a model's field changes with the height of the model's own ground."""

from __future__ import annotations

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


class Slopes(NamedTuple):
    lapse: np.ndarray  # K per m of height
    coast: np.ndarray  # K from open water to land


def local_slopes(temperature: np.ndarray, height: np.ndarray, land: np.ndarray, usual: float | np.ndarray) -> Slopes:
    """Around each cell of (..., rows, columns), which may have gaps.

    The temperature's detail is regressed on that of `height` (m) and of `land` (a fraction), which broadcast with it,
    so that a coast is not taken for a slope. The lapse rate is drawn towards `usual` as far as it is uncertain, but a
    departure that the data leave no doubt of, such as an inversion, is kept.
    """
    valid = np.isfinite(temperature)
    first = valid[:1] if valid.ndim > np.ndim(height) else valid
    valid = first if (valid == first).all() else valid
    t = detail(temperature)
    h, c = (detail(np.where(valid, plane, np.nan)) for plane in (height, land))
    cc = _window_sum(c * c) + _LEAST_COAST**2
    ch, ct = _window_sum(c * h), _window_sum(c * t)
    hh = np.maximum(_window_sum(h * h) - ch * ch / cc, 1e-6)
    ht = _window_sum(h * t) - ch * ct / cc
    noise = np.maximum(_window_sum(t * t) - ct * ct / cc - ht * ht / hh, 0) + _LEAST_NOISE**2
    noise /= np.maximum(_SAMPLES * _window_sum(valid.astype("f4")) ** 3, 1e-3)  # a few cells may fit by chance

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
