"""Rebuild the bundled DFNO from its stages.

    python recipes/dfno/build_dfno.py DATA -o rebuilt

DATA holds `spatial/train` and `hourly/train`, with the files that the recipes name. Each stage writes a checkpoint into
the output folder, and the last is `dfno.safetensors`. Run the command again to go on where it was stopped.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import fit_terrain
from msgspec.structs import replace

from climdown import InputError
from climdown.folders import WEIGHTS
from climdown.training.loop import state_path
from climdown.training.recipe import read_recipe
from climdown.training.run import train

HERE = Path(__file__).resolve().parent
# Each stage's recipe, and the checkpoint that it gave when the bundled model was made.
STAGES = {
    "1-general": WEIGHTS / "retired-1" / "dfno.safetensors",
    "2-families": WEIGHTS / "retired-2" / "dfno.safetensors",
    "3-tilt": WEIGHTS / "retired-3" / "dfno.safetensors",
    "4-relief": HERE / "4-relief.safetensors",
    "5-slim": HERE / "5-slim.safetensors",
    "6-balance": WEIGHTS / "retired-4" / "dfno.safetensors",
    "7-terrain": WEIGHTS / "retired-5" / "dfno.safetensors",
    "8-prune": WEIGHTS / "dfno.safetensors",
}
STATIC = "era5_orography_global.nc", "era5_lsm_global.nc"


def build(data: Path, folder: Path, first: int = 1, steps: int | None = None) -> Path:
    """Train the stages from number `first` on, each for at most `steps`, and return the last one's checkpoint."""
    spatial, hourly = data / "spatial" / "train", data / "hourly" / "train"
    folder.mkdir(parents=True, exist_ok=True)
    rebuilt: dict[Path, str] = {}
    for name, stored in list(STAGES.items())[first - 1 :]:
        last = name == max(STAGES)
        output = folder / f"{'dfno' if last else name}.safetensors"
        static = [] if name == "7-terrain" else [str(spatial / file) for file in STATIC]
        recipe = read_recipe(HERE / f"{name}.toml", {"fine": [str(spatial), str(hourly)], "static": static})
        init, teacher = (path and rebuilt.get(Path(path).resolve(), path) for path in (recipe.init, recipe.teacher))
        recipe = replace(recipe, init=init, teacher=teacher, steps=min(recipe.steps, steps or recipe.steps))
        if not output.exists() or state_path(output).exists():
            status = train(recipe, output, "auto", resume=True, overwrite=False, report=lambda _: None)
            print(f"{name}: {status.step} steps, validation RMSE {status.best:.3f} of bicubic's", flush=True)
        rebuilt[stored.resolve()] = str(output)
    return output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument(
        "--first", type=int, default=1, choices=range(1, len(STAGES) + 1), help="take earlier stages as they are stored"
    )
    parser.add_argument("--steps", type=int, metavar="N", help="at most N steps a stage, for a trial")
    parser.add_argument("--fit-terrain", action="store_true", help="also fit the terrain's corrections to the result")
    options = parser.parse_args()
    try:
        model = build(options.data, options.output, options.first, options.steps)
        if options.fit_terrain:
            fit_terrain.run(options.data / "spatial" / "train", model, options.output / "terrain.npz")
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
