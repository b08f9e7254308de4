"""Refit the bundled parameters of showers.

    python recipes/fit_showers.py DATA -o weights/showers.json

DATA holds `hourly/train`. The files are those of `modafno.toml` that have hourly precipitation.
"""

from __future__ import annotations

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from climdown.physics.showers import Showers
from climdown.training.clips import Series
from climdown.training.recipe import read_recipe
from climdown.training.showers import draw_spells, fit_showers
from climdown.training.sources import TerrainMaps, read_sources


def rain_series(data: Path) -> list[Series]:
    """The series that have enough wet hours to learn from."""
    recipe = read_recipe(Path(__file__).with_name("modafno.toml"), {"terrain": False})
    files = sorted(str(path) for path in (data / "hourly" / "train").iterdir() if path.suffix != ".json")
    series = [Series(source, recipe, TerrainMaps(recipe, ())) for source in read_sources(files, recipe)]
    return [one for one in series if draw_spells([one])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("-o", "--output", type=Path, required=True)
    options = parser.parse_args()
    series = rain_series(options.data)
    showers = fit_showers(series, Showers())
    if showers is None:
        parser.error("there is too little hourly precipitation in DATA")
    record = {"showers": asdict(showers), "data": [one.source.record() for one in series]}
    options.output.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
