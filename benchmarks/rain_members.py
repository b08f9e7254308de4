"""How well 10 members of rain cover the truth, how much the coarse grid shows in them, and how long their detail lasts.

python benchmarks/rain_members.py FINE.nc FACTOR [PICTURE.png]

The file holds one variable: amounts of rain in mm, as (time, lat, lon) on a regular grid with no gaps.
"""

import sys

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import climdown

WET = 0.1


def border_ratio(fields: np.ndarray, factor: int) -> float:
    """The mean step between neighbours across the coarse cells' borders, over that inside the cells."""
    steps = [np.abs(np.diff(f)).reshape(-1, f.shape[-1] - 1).mean(0) for f in (fields, fields.swapaxes(-1, -2))]
    borders = np.concatenate([np.arange(len(own)) % factor == factor - 1 for own in steps])
    return np.concatenate(steps)[borders].mean() / np.concatenate(steps)[~borders].mean()


def memory(departures: np.ndarray) -> float:
    """The correlation between one step and the next."""
    return np.corrcoef(departures[..., 1:, :, :].ravel(), departures[..., :-1, :, :].ravel())[0, 1]


def main() -> None:
    fine, factor = xr.load_dataarray(sys.argv[1]), int(sys.argv[2])
    fine = fine[:, : fine.shape[1] // factor * factor, : fine.shape[2] // factor * factor]
    coarse = fine.coarsen(dict.fromkeys(fine.dims[1:], factor)).mean(keep_attrs=True)
    truth, single = fine.values, climdown.downscale(coarse, factor).values
    eleven = climdown.downscale(coarse, factor, members=11).values.swapaxes(0, 1)
    members, other = eleven[:10], eleven[10]
    blocks = coarse.values.repeat(factor, 1).repeat(factor, 2)
    # Choosing cells by the truth favours those where it is high, so an eleventh member shows what is right.
    for label, values in {"the truth": truth, "one more member": other}.items():
        tops = values > members.max(0)
        shares = [tops[cells].mean() for cells in (blocks >= WET, values >= WET, values >= 1)]
        print(
            "{} tops all: {:.1%} in wet coarse cells, {:.1%} where it is wet, {:.1%} from 1 mm".format(label, *shares)
        )
    print(f"border ratio: {border_ratio(members, factor):.2f}; the truth has {border_ratio(truth, factor):.2f}")
    print(f"detail from step to step: {memory(members - single):.2f}; the truth has {memory(truth - single):.2f}")
    if len(sys.argv) > 3:
        step = int(truth.sum((1, 2)).argmax())
        panels = {"input": blocks, "single prediction": single, "one member": members[0], "truth": truth}
        figure = Figure((10, 6.4), layout="constrained")
        axes = figure.subplots(2, 2).ravel()
        origin = "lower" if fine[fine.dims[1]][0] < fine[fine.dims[1]][-1] else "upper"
        for axis, (title, values) in zip(axes, panels.items(), strict=True):
            wet = np.where(values[step] >= WET, values[step], np.nan)
            image = axis.imshow(wet, "YlGnBu", "log", vmin=WET, vmax=truth[step].max(), origin=origin)
            axis.set(title=title, xticks=[], yticks=[])
        figure.colorbar(image, ax=axes, label="mm", shrink=0.7)
        figure.savefig(sys.argv[3], dpi=90)


if __name__ == "__main__":
    main()
