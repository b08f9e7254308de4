"""Fit the corrections that edition 3 of the default terrain adds to edition 2.

    python recipes/dfno/fit_terrain.py DATA/spatial/train -o edition-3.npz

Where fields of several dates, variables and producers all behave as if a cell were higher than the map says, the map is
raised there, and likewise for land: each 0.25° cell gets a ridge regression of the network's errors on its slopes.
`--without GLOB` leaves files out, and prints their RMSE with the corrections over that without.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from climdown.folders import WEIGHTS
from climdown.io.checkpoints import find_checkpoint
from climdown.io.networks import load_network
from climdown.models.dfno import DFNO
from climdown.models.features import Fields
from climdown.models.predictors import WHOLE, Predictors, join_cells, split_cells
from climdown.terrain.fields import Terrain
from climdown.terrain.globe import CORRECTION_GRID, CORRECTION_UNITS
from climdown.training.recipe import Recipe, Rule
from climdown.training.sources import Source, read_sources
from climdown.variables.quantity import Quantity

MODEL = WEIGHTS / "retired-4" / "dfno.safetensors"
# Each step of a field counts by its weight. The IFS file has four steps of one forecast, whose errors are alike.
RULES = [
    Rule("era5_t2m_global_*", 1.0),
    Rule("era5_wind10_global_*", 2.0),
    Rule("era5_gust_global_*", 1.0),
    Rule("era5_msl_global_*", 1.0),
    Rule("era5_z1000_global_*", 1.0),
    Rule("ifs_skt_global_*", 0.5),
    Rule("gfs_tsfc_global_*", 0.5),
    Rule("gfs_wind10_global_*", 1.0),
    Rule("*:*", 0.0),
]
FACTOR = 4, 4
# Of the blocks, so that no one coarse grid is favoured.
SHIFTS = (0, 0), (0, 2), (1, 1), (1, 3), (2, 0), (2, 2), (3, 1), (3, 3)
HALO = 56  # fine cells around the date line
# A correction's expected variance: a share of the map's own local variance, and a floor for height (km²) and land.
PRIOR_SHARE, PRIOR_FLOORS = 0.2, np.array([1e-4, 1e-3])


def steps_of(source: Source) -> np.ndarray:
    """(steps, rows, columns) on the corrections' grid."""
    grid = source.field.grid.upright
    if grid.shape != CORRECTION_GRID.shape:
        raise SystemExit(f"{source.label} is not on the global 0.25° grid")
    return np.roll(source.field.grid.turned(source.values[:, 0]), round((grid.x.centres[0] + 180) * 4), -1)


def trials(network: DFNO, field: np.ndarray, quantity: Quantity, maps: np.ndarray) -> Iterator[np.ndarray]:
    """For each shift: what the network misses, its variance, and the slopes on height and land; NaN at a pole."""
    rows, columns = field.shape
    wrapped = torch.from_numpy(np.pad([field, *maps], ((0, 0), (0, 0), (HALO, HALO)), "wrap").astype("f4"))
    family, zero = torch.tensor([quantity.family_index(network.families)]), torch.tensor([quantity.zero])
    for top, left in SHIFTS:
        bottom = rows - (rows - top) % FACTOR[0]
        window = wrapped[None, :, top:bottom, left : left - FACTOR[1]]
        truth, predictors = (
            split_cells(window[:, 0], FACTOR),
            Predictors.of(window[:, 1:], FACTOR, WHOLE, True, network.relief),
        )
        predictors = replace(predictors, detail=predictors.detail.requires_grad_())
        detail, spread, _ = network(Fields(truth.mean(-1), None, family, zero), predictors, FACTOR)
        (slopes,) = torch.autograd.grad(detail.sum(), predictors.detail)
        missed = truth.double() - detail.detach()
        planes = [missed - missed.mean(-1, keepdim=True), spread[:, 0, ..., None].square().expand_as(truth), slopes[0]]
        fine = join_cells(torch.cat(planes), FACTOR)[..., HALO - left : HALO - left + columns].numpy()
        yield np.pad(fine, ((0, 0), (top, rows - bottom), (0, 0)), constant_values=np.nan)


def fit(network: DFNO, fields: Sequence[tuple[np.ndarray, Quantity, float]], maps: np.ndarray) -> np.ndarray:
    """What to add to the global `maps` of height and land, from fields with their quantities and weights."""
    modes = "nearest", "nearest", "wrap"
    high = maps - ndimage.gaussian_filter(maps, (0, 1.5, 1.5), mode=modes)
    prior = PRIOR_SHARE * ndimage.gaussian_filter(high**2, (0, 1.2, 1.2), mode=modes) + PRIOR_FLOORS[:, None, None]
    normal, moments = np.eye(2)[..., None, None] / prior, np.zeros(maps.shape)
    for field, quantity, weight in fields:
        missed, variance, *rest = np.nanmean(list(trials(network, field, quantity, maps)), 0)
        slopes, precision = np.array(rest), weight / (variance + 1e-3 * np.median(variance))
        normal += slopes[:, None] * slopes * precision
        moments += slopes * missed * precision
    solution = np.linalg.solve(np.moveaxis(normal, (0, 1), (-2, -1)), np.moveaxis(moments, 0, -1)[..., None])
    return np.moveaxis(solution[..., 0], -1, 0)


def error(network: DFNO, source: Source, maps: np.ndarray) -> float:
    """RMSE by area, up to a constant."""
    area = np.cos(np.deg2rad(CORRECTION_GRID.y.centres))[:, None]
    missed = [next(trials(network, step, source.field.quantity, maps))[0] for step in steps_of(source)]
    return float(np.nansum(np.square(missed) * area) ** 0.5)


def run(data: Path, model: Path, output: Path | None, without: Sequence[str] = ()) -> None:
    """Fit to the files in `data` but those that a glob of `without` names, and print how those fare."""
    network, maps = load_network(find_checkpoint(model), torch.device("cpu")), Terrain(edition=2).on(CORRECTION_GRID)
    sources = read_sources([str(data)], Recipe(rules=[*map(Rule, without), *RULES]))
    unseen = [source for source in sources if any(fnmatchcase(source.label, glob) for glob in without)]
    fields = [(step, s.field.quantity, s.rule.weight) for s in sources if s not in unseen for step in steps_of(s)]
    corrections = fit(network, fields, maps)
    for source in unseen:
        print(f"{source.label}: {error(network, source, maps + corrections) / error(network, source, maps):.4f}")
    if output:
        codes = (corrections / np.reshape(CORRECTION_UNITS, (2, 1, 1))).round().astype("i2")
        np.savez_compressed(output, codes=codes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path)
    parser.add_argument("--without", nargs="+", default=[], metavar="GLOB")
    options = parser.parse_args()
    run(options.data, MODEL, options.output, options.without)


if __name__ == "__main__":
    main()
