"""What physics says lies between two frames: the sun's cycle, the pressure tide, motion, and a bend in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from climdown.models.devices import to_device
from climdown.models.filters import fill_gaps, window_mean
from climdown.models.interpolator import Guess
from climdown.models.motion import Motion, blown_by
from climdown.physics.clips import AFTER, BEFORE, FRAMES, Clips
from climdown.physics.sun import HARMONICS, daylight_harmonics, lagged, sun_position
from climdown.variables.quantity import Family, Quantity, Variety

_TIDE = 116 / 101325  # the semidiurnal tide at the equator, as a share of the pressure, and its phase
_TIDE_PHASE = np.deg2rad(158)
_LAG_HOURS = 2.5
_RIDGE = (0.01, 0.03)  # on the size and the phase of the daily cycle
# Weights of the day's wave, its shape, its phase, the bend and the fading: rounded least squares on hourly ERA5.
_WEIGHTS: dict[str, tuple[float, ...]] = {
    Family.TEMPERATURE: (1.0, 0.65, 0.45, 0.85, 0.3),
    Variety.DEW_POINT: (0.8, 0.45, 0.45, 0.8, 0.6),
    Family.PRESSURE: (0.85, 0.0, 0.5, 0.8, 0.0),
}
_OTHER_WEIGHTS = (0.45, 0.1, 0.3, 0.55, 0.65)
_BLOWN_WIND, _BLOWN_VAPOUR = 0.37, 0.5  # the weight of what the file's wind carries; relative humidity's is the wind's
_LIMIT = 6.0


def first_guess(
    clips: Clips, device: torch.device, families: Sequence[str] = tuple(Family), seen: slice = slice(None)
) -> Guess:
    """At all targets of `clips`, on `device`. A network that knows those `families` is shown the targets `seen`."""
    frames, quantity = to_device(clips.frames, device), clips.quantity
    valid = (frames[:, BEFORE] + frames[:, AFTER]).isfinite()
    length = clips.hours[:, AFTER]
    fractions = to_device((clips.targets / length[:, None]).astype("f4"), device)
    fraction = fractions[:, :, None, None]
    linear = torch.lerp(frames[:, BEFORE, None], frames[:, AFTER, None], fraction)

    offset = frames[:, BEFORE].nanmean((1, 2), keepdim=True)[:, None].nan_to_num(0.0)
    sizes = (frames - offset).nan_to_num(0.0).abs().amax((2, 3), keepdim=True)
    if clips.scattered:
        offset = frames[:, BEFORE, None].nan_to_num(0.0)
        sizes = (frames - offset).nan_to_num(0.0).abs()
    # Both frames may be uniform (all dry, all overcast) where their neighbours are not, which must not overflow.
    floor = (1e-6 * sizes.amax(1, keepdim=True)).clamp_min(1e-30)
    unit = sizes[:, BEFORE : AFTER + 1].amax(1, keepdim=True).maximum(floor)
    if quantity.family is Family.MOISTURE and quantity.upper < np.inf:  # relative humidity mirrors temperature
        quantity, unit = Quantity(family=Family.TEMPERATURE), -unit
    x = (frames - offset) / unit
    before, after = (
        fill_gaps(x[:, i], valid) if np.isnan(clips.frames[:, i]).any() and not clips.scattered else x[:, i]
        for i in (BEFORE, AFTER)
    )
    bending = to_device(_bending(clips.hours).astype("f4"), device)
    present = x.isfinite()
    known = present[:, :-2] & present[:, 1:-1] & present[:, 2:]
    raw_bends = _mix(bending, x.nan_to_num(0.0)) * known

    # The day's waves are exact functions of time, so each operation in time acts on a small matrix.
    waves, at_frames, at_targets = _waves(clips, device)
    cycle_bends = _mix(bending[:, None] @ at_frames, waves[:, None]) * known[:, None]
    cycles = _mix(
        at_targets
        - torch.lerp(at_frames[:, :, BEFORE, None], at_frames[:, :, AFTER, None], fractions[:, None, :, None]),
        waves[:, None],
    )
    pressure = (before + (offset / unit)[:, 0]).abs()[:, None] * (quantity.family is Family.PRESSURE)
    bends = raw_bends - pressure * cycle_bends[:, 3]
    size, phase, fit = _fit_cycle(bends, cycle_bends[:, 0] + cycle_bends[:, 1], cycle_bends[:, 2])
    family = quantity.family_index(families)
    day_weight, shape_weight, phase_weight, bend_weight, fading_weight = _WEIGHTS.get(families[family], _OTHER_WEIGHTS)
    bends = bends - size * (cycle_bends[:, 0] + shape_weight * cycle_bends[:, 1]) - phase * cycle_bends[:, 2]
    first, second = bends[:, BEFORE - 1 : BEFORE], bends[:, AFTER - 1 : AFTER]
    first, second = (
        first + ~known[:, BEFORE - 1, None] * second / 2,
        second + ~known[:, AFTER - 1, None] * first / 2,
    )

    straight = torch.lerp(before[:, None], after[:, None], fraction)
    if clips.scattered:
        motion = Motion(x.new_zeros(len(x), 2, *x.shape[2:]), torch.zeros_like(before))
        carried, confidence = straight, torch.zeros_like(straight)
    else:
        motion = Motion.between(before, after, valid)
        carried, confidence = motion.blend(before, after, valid, fractions)
    central = raw_bends[:, BEFORE - 1 : AFTER]
    change = (after - before).square() + central.square().sum(1) / 8 + (size[:, 0] / 4).square()
    scale = ((change if clips.scattered else window_mean(change, 1.5)) + 1e-12).sqrt()[:, None]
    # What is new in the two frames against their neighbours, at small scales: it has faded by the middle.
    passing = central.sum(1, keepdim=True)
    passing = torch.zeros_like(passing) if clips.scattered else passing - window_mean(passing, 1.5)
    bump = 4 * fraction * (1 - fraction)
    terms = [
        size * cycles[:, 0],
        size * cycles[:, 1],
        phase * cycles[:, 2],
        pressure * cycles[:, 3],
        first * (-bump * (1 - fraction) / 8),
        second * (-bump * fraction / 8),
        (carried - straight) * confidence.clamp_max(0.5) * 2,
        passing * (bump / 8),
        scale * (torch.ones_like(bump) if clips.averaged else bump) / 2,
    ]
    stacked = torch.stack(terms, 2)

    # Where motion explains nearly all of the change, what happens at a fixed place tells nothing more.
    moving, local = motion.explained.square(), 1 - motion.explained**6
    # Temperature surely has a daily cycle. In anything else, a short clip cannot tell one from passing weather.
    daily = local if quantity.family is Family.TEMPERATURE else local * known.float().mean(1).square()
    weights = [weight * daily for weight in (day_weight, shape_weight, phase_weight)] + [torch.ones_like(local)]
    weights += [
        bend_weight * local,
        bend_weight * local,
        moving,
        fading_weight * local,
        torch.zeros_like(local),
    ]

    if clips.travel is not None:  # it has a say where the field's own motion is unclear
        blown = blown_by(to_device(clips.travel, device), before, after, valid, fractions)
        vapour = clips.quantity.family is not Family.VELOCITY and clips.quantity.upper == np.inf
        linear = linear + blown * ((_BLOWN_VAPOUR if vapour else _BLOWN_WIND) * (1 - moving)[:, None] * unit)

    per_scale = 2 / scale
    level = ((straight[:, seen] + (offset - quantity.zero) / unit) * per_scale).nan_to_num(0.0)
    sun = _sun_inputs(
        clips, np.concatenate([clips.targets[:, seen], clips.hours[:, BEFORE : AFTER + 1]], 1), device
    ).expand(-1, -1, -1, *valid.shape[1:])
    terrain = x.new_zeros(2, *valid.shape[1:]) if clips.terrain is None else to_device(clips.terrain, device)
    steady = [
        *(
            torch.cat([(after - before)[:, None], central / 2, size, phase, first / 2, second / 2], 1) * (per_scale / 2)
        ).unbind(1),
        fit,
        2 * motion.explained,
        (motion.shift.square().sum(1).sqrt() / 8).tanh(),
        sun[:, -1, 0] - sun[:, -2, 0],
        (known[:, BEFORE - 1].float() + known[:, AFTER - 1]) / 2,
        terrain[0].tanh().expand_as(fit),
        terrain[1].expand_as(fit),
    ]
    changing = torch.cat(
        [
            stacked[:, seen, :-1] * (2 * per_scale)[:, None],
            (2 * level / (level.abs() + 4))[:, :, None],
            sun[:, :-2],
        ],
        2,
    )
    setting = np.stack([np.full(len(length), clips.averaged), np.log(length / 6).clip(-1, 1)], 1)
    return Guess(
        linear,
        stacked.mul_(unit[:, None]),
        torch.stack(weights, 1),
        local,
        torch.stack(steady, 1).clamp_(-_LIMIT, _LIMIT) * valid[:, None],
        changing.clamp_(-_LIMIT, _LIMIT).mul_(valid[:, None, None]),
        fractions[:, seen],
        torch.full((len(x),), family, device=device),
        to_device(setting.astype("f4"), device),
    )


def _mix(matrix: Tensor, fields: Tensor) -> Tensor:
    """A matrix applied along the axis before the rows."""
    return (matrix @ fields.flatten(-2)).unflatten(-1, fields.shape[-2:])


def _bending(hours: np.ndarray) -> np.ndarray:
    """(batch, FRAMES - 2, FRAMES): the second derivative at each inner frame, per central interval squared."""
    gaps = np.diff(hours) / hours[:, AFTER, None]
    left, right = gaps[:, :-1], gaps[:, 1:]
    matrix, inner = np.zeros((len(hours), FRAMES - 2, FRAMES)), np.arange(FRAMES - 2)
    matrix[:, inner, inner], matrix[:, inner, inner + 2] = 1 / left, 1 / right
    matrix[:, inner, inner + 1] = -1 / left - 1 / right
    # Frames much closer than the central ones show bends that do not last across it.
    return np.asarray(matrix * (2 / (left + right) * np.minimum(2 * np.minimum(left, right), 1))[..., None])


def _waves(clips: Clips, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Maps of the day's harmonics and the tide, and the matrices that sum them at frames and targets.

    The four sums are the daily wave, the rest of the day's shape, a change of the wave's phase, and the tide.
    """
    batch, _, rows, columns = clips.frames.shape
    orders = np.r_[HARMONICS, 2]
    declination, hour_angle = sun_position(np.zeros(batch) if clips.days is None else clips.days)
    lat = np.nan_to_num(clips.lat)
    strength = np.concatenate(
        [
            daylight_harmonics(declination[:, None, None], lat),
            np.broadcast_to(np.cos(np.deg2rad(lat)) ** 3, (1, batch, *lat.shape)),
        ]
    )
    angle = orders[:, None, None, None] * (hour_angle[:, None, None] + np.deg2rad(np.nan_to_num(clips.lon)))
    size, phase = (
        to_device(a.swapaxes(0, 1).astype("f4"), device) for a in (strength * (clips.days is not None), angle)
    )
    waves = torch.cat([size * phase.cos(), size * phase.sin()], 1).expand(-1, -1, rows, columns).contiguous()

    gains, response = np.zeros((4, len(orders)), complex), lagged(_LAG_HOURS)
    gains[0, 0], gains[1, 1:-1], gains[2, 0] = response[0], response[1:], 1j * response[0]
    gains[3, -1] = _TIDE * np.exp(1j * (_TIDE_PHASE - np.pi / 2))

    def summing(hours: np.ndarray, averaged: bool) -> Tensor:
        turns = gains[:, None] * np.exp(2j * np.pi * orders * hours[:, None, :, None] / 24)
        turns = turns * np.sinc(orders * clips.hours[:, AFTER, None, None, None] / 24) if averaged else turns
        return to_device(np.concatenate([turns.real, -turns.imag], -1).astype("f4"), device)

    return waves, summing(clips.hours, clips.averaged), summing(clips.targets, False)


def _fit_cycle(bends: Tensor, size: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Two slopes and the share explained: each cell's bends ridge-regressed on the sun's, weighted by nearness."""
    nearness = (1 - (torch.arange(FRAMES - 2, device=bends.device) - (FRAMES - 3) / 2).abs() / 3.5)[:, None, None]
    size_weighted, phase_weighted = size * nearness, phase * nearness
    a, b, c = (
        (size_weighted * size).sum(1) + _RIDGE[0],
        (size_weighted * phase).sum(1),
        (phase_weighted * phase).sum(1) + _RIDGE[1],
    )
    u, v = (size_weighted * bends).sum(1), (phase_weighted * bends).sum(1)
    slopes = (c * u - b * v) / (a * c - b * b), (a * v - b * u) / (a * c - b * b)
    explained = (slopes[0] * u + slopes[1] * v) / ((nearness * bends * bends).sum(1) + 1e-12)
    return slopes[0][:, None], slopes[1][:, None], explained


def _sun_inputs(clips: Clips, hours: np.ndarray, device: torch.device) -> Tensor:
    """(batch, time, 2, rows, columns): the cosine of the solar zenith angle, and how fast it is rising."""
    if clips.days is None:
        return torch.zeros(*hours.shape, 2, 1, 1, device=device)
    declination, hour_angle = (
        to_device(a.astype("f4"), device)[..., None, None] for a in sun_position(clips.days[:, None] + hours / 24)
    )
    lat, lon = (to_device(np.deg2rad(np.nan_to_num(a)).astype("f4"), device) for a in (clips.lat, clips.lon))
    swing, local = lat.cos() * declination.cos(), hour_angle + lon
    return torch.stack([lat.sin() * declination.sin() + swing * local.cos(), -swing * local.sin()], 2)
