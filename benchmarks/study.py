"""What the papers' benchmarks share: running climdown in a folder, where what is already made is kept."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from climdown.cli.app import run

_RECIPES = Path(__file__).resolve().parent / "recipes"


class Study:
    def __init__(self, description: str | None, *folders: str) -> None:
        """`folders` names the further arguments, each a folder of data."""
        parser = argparse.ArgumentParser(description=description)
        for name in folders:
            parser.add_argument(name, type=Path)
        parser.add_argument("--work", type=Path, default=Path("study"), help="where data and models are kept")
        parser.add_argument("--full", action="store_true", help="the papers' own sizes, which want a GPU")
        parser.add_argument("--threads", default="1")
        self.options = parser.parse_args()
        self.full, self.work = self.options.full, self.options.work
        self.work.mkdir(parents=True, exist_ok=True)

    def climdown(self, *arguments: object) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            code = run([*map(str, arguments), "--threads", self.options.threads])
        if code:
            raise SystemExit(code)
        return printed.getvalue()

    def make(self, name: str, *arguments: object) -> Path:
        """The output of that command. A run that was stopped goes on where it was."""
        path = self.work / name
        if not path.exists() or path.with_name(f"{name}.resume").exists():
            began = time.process_time()
            self.climdown(*arguments, "--resume", "-o", path)
            path.with_suffix(".seconds").write_text(f"{time.process_time() - began:.0f}")
        return path

    def train(self, name: str, recipe: str, *arguments: object) -> Path:
        path = _RECIPES / "full" / f"{recipe}.toml"
        path = path if self.full and path.exists() else _RECIPES / path.name
        return self.make(f"{name}.safetensors", "train", *arguments, "--recipe", path)

    def evaluate(self, models: Sequence[Path], *arguments: object) -> dict[str, Any]:
        """By variable."""
        named = [word for model in models for word in ("--model", model)]
        return dict(json.loads(self.climdown("evaluate", *arguments, *named, "--json"))["variables"])

    def minutes(self, model: str) -> str:
        """Of processor time."""
        path = self.work / f"{model}.seconds"
        return f"{int(path.read_text()) / 60:.1f}" if path.exists() else ""


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown."""
    print(f"\n{title}\n")
    for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(f'{cell:#.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
