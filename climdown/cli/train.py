"""`climdown train`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from climdown.cli import options as o
from climdown.cli import terminal
from climdown.engine.workers import available_cpus, tune_process


def train(
    output: Annotated[Path, Option("-o", "--output", metavar="MODEL.safetensors", help="The checkpoint to write.")],
    fine: Annotated[
        list[str] | None,
        Argument(metavar="FINE...", help="Files or folders of fine data.", show_default=False),
    ] = None,
    task: Annotated[
        str | None,
        Option(metavar="downscale|interpolate|forecast", help="By default the architecture's, or downscale."),
    ] = None,
    arch: Annotated[str | None, Option(metavar="NAME", help="An architecture from `climdown models`.")] = None,
    factor: Annotated[
        list[int] | None, Option(metavar="F", help="The factor to learn; by default 4. May be repeated.")
    ] = None,
    pool: Annotated[
        list[int] | None, Option(metavar="F", help="First average the fine data over F x F cells. May be repeated.")
    ] = None,
    every: Annotated[
        list[str] | None,
        Option(metavar="DURATION", help="The coarse time step to learn; by default 6h. May be repeated."),
    ] = None,
    time_factor: Annotated[
        int | None, Option(metavar="F", help="For cdanet, the factor in time to learn; by default 4.")
    ] = None,
    coarse: Annotated[
        list[str] | None,
        Option(metavar="FILE...", help="An independent coarse run to learn from, in place of block means."),
    ] = None,
    init: Annotated[
        str | None, Option(metavar="NAME|PATH|none", help="Where to start; by default any bundled weights.")
    ] = None,
    recipe: Annotated[Path | None, Option(metavar="FILE", help="A TOML file of options; those given here win.")] = None,
    minutes: Annotated[
        float | None, Option(metavar="M", help="The time budget; by default 5, unless --steps is given.")
    ] = None,
    steps: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Stop after N steps; 0 fits the local detail alone. With no time budget the run is repeatable.",
        ),
    ] = None,
    constraint: Annotated[
        str | None, Option(metavar="NAME", help="softmax, additive, multiplicative, soft or none.")
    ] = None,
    loss: Annotated[str | None, Option(metavar="l1|l2", help="By default l2.")] = None,
    pde_weight: Annotated[
        float | None,
        Option(metavar="W", help="For cdanet on convection, the weight of the equations; by default 0.01."),
    ] = None,
    obs_noise: Annotated[
        float | None, Option(metavar="S", help="Noise on the coarse input, in the variables' units.")
    ] = None,
    weight_noise: Annotated[
        float | None, Option(metavar="S", help="Noise on the weights at each step, relative to each layer's spread.")
    ] = None,
    validation: Annotated[
        str | None,
        Option(metavar="time|region|sample", help="What to hold out: the last steps, columns or trajectories."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Fixes the starting weights and the batches.")] = None,
    static: o.Static = None,
    predictors: Annotated[
        list[str] | None,
        Option("--predictor", metavar="NAME", help="A further variable of --static to use. May be repeated."),
    ] = None,
    no_terrain: o.NoTerrain = False,
    mask: Annotated[
        str | None, Option(metavar="FILE", help="Learn only where this file's first field is not zero.")
    ] = None,
    variables: o.Variables = None,
    bbox: o.Bbox = None,
    period: o.Period = None,
    missing: o.Missing = None,
    kinds: o.Kinds = None,
    overwrite: o.Overwrite = False,
    resume: o.Resume = False,
    device: o.Device = "auto",
    threads: o.Threads = None,
    quiet: o.Quiet = False,
) -> None:
    """Fit a model to your own fine data.

    Example: climdown train fine/*.nc --factor 4 --minutes 5 -o local.safetensors
    """
    terminal.set_quiet(quiet)
    # Batches are small, so more than a few threads only wait for each other.
    tune_process(threads or min(max(available_cpus() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1), 8))
    from climdown.training.recipe import read_recipe
    from climdown.training.run import train as run

    given = {
        "fine": fine,
        "task": task,
        "arch": arch,
        "factors": factor,
        "pools": pool,
        "every": every,
        "time_factor": time_factor,
        "pde_weight": pde_weight,
        "obs_noise": obs_noise,
        "weight_noise": weight_noise,
        "coarse": coarse,
        "init": init,
        "minutes": minutes,
        "steps": steps,
        "constraint": constraint,
        "loss": loss,
        "validation": validation,
        "seed": seed,
        "static": static,
        "predictors": predictors,
        "terrain": False if no_terrain else None,
        "mask": mask,
        "variables": o.split_commas(variables),
        "bbox": bbox,
        "time": period,
        "missing": missing,
        "kinds": o.parse_kinds(kinds),
    }
    settings = read_recipe(recipe, {key: value for key, value in given.items() if value not in (None, [], {})})
    with terminal.progress("train") as update:
        status = run(
            settings,
            output,
            device,
            resume,
            overwrite,
            lambda s: update(
                s.progress, 1, f"step {s.step}: {s.latest:.3f} of {s.baseline}'s error, from {s.start:.3f}"
            ),
        )
    if status is None:
        return
    terminal.say(
        f"wrote {output} after {status.step} steps: validation RMSE {status.best:.3f} of {status.baseline}'s, "
        f"from {status.start:.3f} at the start"
    )
    if status.best > 0.995 * status.start:
        terminal.warn(
            "the model is little or no better than where it began; give it more data or more time, "
            "or keep using the starting model"
        )
