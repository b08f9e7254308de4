"""`climdown models`, and `climdown models import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option, Typer

from climdown.cli import options as o
from climdown.cli import terminal

app = Typer(rich_markup_mode=None)
_PLAIN = (
    ("spline", "downscale", "Mean-preserving spline; needs no torch"),
    ("bicubic", "downscale", "Plain bicubic; does not conserve"),
    ("physics", "interpolate", "Sun, tide and motion, without the network"),
    ("linear", "interpolate", "Straight lines, and sums split evenly; needs no torch"),
)


@app.callback(invoke_without_command=True)
def models(context: Context) -> None:
    """List the models that --model takes, what they were trained on, and the architectures that train takes.

    Example: climdown models
    """
    if context.invoked_subcommand:
        return
    from climdown.io.checkpoints import bundled, find_checkpoint
    from climdown.models.architectures import Role, find_architecture, names

    checkpoints = [find_checkpoint(name) for name in bundled()]
    rows = [[c.name, c.header.task, c.header.training["description"]] for c in checkpoints]
    terminal.print_table(["model", "task", "what it is"], [*rows, *_PLAIN])
    print()
    architectures = [
        [a.name, a.task, a.description] for a in map(find_architecture, names()) if a.role is not Role.PUBLISHED
    ]
    terminal.print_table(["train --arch", "task", "what it is"], architectures)
    for checkpoint in checkpoints:
        print()
        show(checkpoint.name)


@app.command()
def show(model: Annotated[str, Argument(metavar="NAME|PATH")]) -> None:
    """Describe one checkpoint.

    Example: climdown models show local.safetensors
    """
    from climdown.io.checkpoints import find_checkpoint

    checkpoint = find_checkpoint(model)
    header, training = checkpoint.header, checkpoint.header.training
    print(f"{checkpoint.name}: {header.architecture} for {header.task}, sha256 {checkpoint.checksum}")
    if "validation" in training:
        start = training["init"]["name"] if training["init"] else "nothing"
        print(
            f"  trained from {start} for {training['steps']} steps; "
            f"validation RMSE {training['validation']:.3f} of the plain method's"
        )
    producers: dict[str, set[str]] = {}
    for source in header.all_data:
        producers.setdefault(source["credit"] or source["files"][0], set()).add(source["variable"])
    for producer, variables in sorted(producers.items()):
        print(f"  {producer}: {', '.join(sorted(variables))}")


@app.command("import")
def import_(
    package: Annotated[Path, Argument(metavar="PACKAGE", help="NVIDIA's .mdlus file, or its folder.")],
    output: Annotated[Path, Option("-o", "--output", metavar="MODEL.safetensors")],
    overwrite: o.Overwrite = False,
) -> None:
    """Convert NVIDIA's published ModAFNO, for `climdown interpolate --model`.

    Example: climdown models import fcinterp-modafno-2x2.mdlus -o nvidia.safetensors
    """
    from climdown.io.destination import require_writable
    from climdown.io.published import import_published

    require_writable(output, [package] if package.is_file() else [], overwrite)
    import_published(package, output)
    terminal.say(f"wrote {output}")
