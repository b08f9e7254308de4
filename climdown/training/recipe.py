"""A recipe: every option of `climdown train`, in one TOML file."""

from __future__ import annotations

import codecs
import difflib
import fnmatch
import logging
import math
import re
import tomllib
import types
import typing
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from climdown.errors import InputError
from climdown.io.checkpoints import find_checkpoint
from climdown.models.architectures import Architecture, Role, find_architecture
from climdown.variables.quantity import Family, Quantity, Variety

_log = logging.getLogger(__name__)
FORMAT_VERSION = 1
_PATHS = ("fine", "coarse", "static")
_BY_ROLE: dict[Role, dict[str, Any]] = {
    Role.FIELD: {"crop": 16, "batch_cells": 2048, "learning_rate": 4e-3, "terrain": False},
    Role.CLIP: {"learning_rate": 6e-3, "terrain": False},
    Role.FORECAST: {"batch_cells": 4096, "learning_rate": 4e-3, "terrain": False},
}


@dataclass(frozen=True)
class Rule:
    """Settings for the fields whose `file name:variable` fits the glob `match`. The first rule that fits counts."""

    match: str
    weight: float = 1.0
    missing_below: float | None = None
    standard_name: str | None = None
    static_share: float = 1.0
    credit: str | None = None


@dataclass(frozen=True)
class Recipe:
    """docs/training.md says what each option does."""

    format_version: int = FORMAT_VERSION
    task: Literal["downscale", "interpolate", "forecast"] = "downscale"
    arch: str | None = None
    init: str | None = None
    description: str = ""

    fine: list[str] = field(default_factory=list)
    coarse: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    bbox: list[float] | None = None
    time: list[str] | None = None
    missing: list[float] = field(default_factory=list)
    kinds: dict[str, Any] = field(default_factory=dict)
    mask: str | None = None
    static: list[str] = field(default_factory=list)
    predictors: list[str] = field(default_factory=list)
    terrain: bool = True
    terrain_edition: int | None = None
    rules: list[Rule] = field(default_factory=list)

    factors: list[int] = field(default_factory=lambda: [4])
    pools: list[int] = field(default_factory=lambda: [1])
    every: list[str] = field(default_factory=lambda: ["6h"])
    time_factor: int = 4
    obs_noise: float = 0.0
    weight_noise: float = 0.0
    augment: bool = False
    simulated_share: float = 0.0
    pretraining_share: float = 0.0
    place: bool = True
    validation: Literal["auto", "time", "region", "sample"] = "auto"
    validation_share: float = 0.15

    constraint: Literal["softmax", "additive", "multiplicative", "soft", "none"] = "softmax"
    loss: Literal["l1", "l2"] = "l2"
    relative: bool = True
    teacher: str | None = None
    truth_share: float = 1.0
    family_truth_shares: dict[str, float] = field(default_factory=dict)
    pde_weight: float | None = None
    optimiser: Literal["muon", "adam"] = "muon"
    bfloat16: bool = False
    steps: int | None = None
    minutes: float | None = None
    learning_rate: float = 2e-3
    batch_cells: int = 8192
    crop: int = 32
    seed: int = 0
    trained: list[str] = field(default_factory=lambda: ["*"])
    network: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        positive = {"minutes": self.minutes, "learning_rate": self.learning_rate}
        levels = {"obs_noise": self.obs_noise, "weight_noise": self.weight_noise, "pde_weight": self.pde_weight or 0}
        least = 1 if self.task == "forecast" else 2
        shares, names = (self.truth_share, *self.family_truth_shares.values()), (*Family, *Variety)
        wrong = {
            **{f"{key} must be above 0": value is not None and not value > 0 for key, value in positive.items()},
            **{f"{key} must be finite and not negative": not 0 <= value < math.inf for key, value in levels.items()},
            f"factors must be whole numbers of {least} or more": min(self.factors, default=0) < least,
            "time_factor must be 1 or more": self.time_factor < 1,
            "pools must be whole numbers of 1 or more": min(self.pools, default=0) < 1,
            "every needs at least one interval": not self.every,
            "validation_share must lie between 0 and 0.5": not 0 < self.validation_share <= 0.5,
            "truth_share must be a number from 0 to 1": not all(
                isinstance(s, int | float) and 0 <= s <= 1 for s in shares
            ),
            f"family_truth_shares takes these names: {', '.join(names)}": not set(self.family_truth_shares)
            <= set(names),
            "a teacher counts only with a truth_share below 1": self.teacher is not None and not self.taught,
            "crop must be 8 or more, and batch_cells 64 or more": self.crop < 8 or self.batch_cells < 64,
            "seed must not be negative": self.seed < 0,
            "steps must not be negative": (self.steps or 0) < 0,
            "bbox is [west, south, east, north]": self.bbox is not None and len(self.bbox) != 4,
            "time is [start, end]": self.time is not None and len(self.time) != 2,
            "a rule's weight must not be negative": any(rule.weight < 0 for rule in self.rules),
        }
        if message := next((message for message, broken in wrong.items() if broken), None):
            raise InputError(message)

    @property
    def taught(self) -> bool:
        """Whether any of the loss comes from a teacher."""
        return any(share != 1 for share in (self.truth_share, *self.family_truth_shares.values()))

    def truth_share_of(self, quantity: Quantity) -> float:
        shares = self.family_truth_shares
        return shares.get(quantity.variety or "", shares.get(quantity.family, self.truth_share))

    def rule_for(self, file: str, variable: str) -> Rule:
        return next((rule for rule in self.rules if fnmatch.fnmatchcase(f"{file}:{variable}", rule.match)), Rule("*"))

    def observed(self, coarse: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The input as the network gets it, in training and in validation."""
        return coarse + self.obs_noise * rng.standard_normal(coarse.shape, "f4") if self.obs_noise else coarse

    def kinds_of(self, variable: str) -> list[str]:
        words = self.kinds.get(variable, [])
        return [words] if isinstance(words, str) else words

    def skips(self, file: str) -> bool:
        """Whether every variable of that file gets no weight, so that it need not be opened."""
        for rule in self.rules:
            pattern, _, variables = rule.match.partition(":")
            if fnmatch.fnmatchcase(file, pattern) and (rule.weight or variables in ("", "*")):
                return not rule.weight
        return False


def read_recipe(path: Path | None, overrides: Mapping[str, Any]) -> Recipe:
    """The recipe at `path`, whose own paths start from its folder, with `overrides` on top."""
    values: dict[str, Any] = {}
    if path is not None:
        try:
            values = tomllib.loads(_decode(path.read_bytes()))
        except OSError as error:
            raise InputError(f"cannot read the recipe {path}: {error.strerror}") from None
        except (tomllib.TOMLDecodeError, UnicodeError) as error:
            raise InputError(f"the recipe {path} is not valid TOML: {error}") from None
        version = values.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has recipe format {version}, and this climdown reads up to {FORMAT_VERSION}; upgrade climdown"
            )
        for key in (key for key in _PATHS if key in values):
            values[key] = [str(path.parent / name) for name in _convert(key, values[key], list[str])]
        if isinstance(values.get("mask"), str):
            values["mask"] = str(path.parent / values["mask"])
        for key in ("init", "teacher"):
            if isinstance(values.get(key), str) and (path.parent / values[key]).is_file():
                values[key] = str(path.parent / values[key])
    values |= overrides
    architecture = _architecture(values)
    recipe = _build(Recipe, (_defaults(architecture) if architecture else {}) | values)
    _warn_of_idle(overrides, recipe.task, architecture)
    return recipe


def _architecture(values: Mapping[str, Any]) -> Architecture | None:
    """The one that is named, or else the starting model's."""
    arch, init = values.get("arch"), values.get("init")
    if arch is None and isinstance(init, str) and init != "none":
        arch = find_checkpoint(init).header.architecture
    return find_architecture(arch) if isinstance(arch, str) else None


def _defaults(architecture: Architecture) -> dict[str, Any]:
    return {"task": architecture.task, **_BY_ROLE.get(architecture.role, {}), **architecture.defaults}


def _warn_of_idle(given: Collection[str], task: str, architecture: Architecture | None) -> None:
    """A typed option of another task suggests the wrong kind of model. A recipe may well serve several tasks."""
    clips = architecture is not None and architecture.role is Role.CLIP
    for key, option, idle, needed in (
        ("every", "--every", task != "interpolate", "--task interpolate"),
        ("factors", "--factor", task == "interpolate", "--task downscale"),
        ("time_factor", "--time-factor", not clips, "--arch cdanet"),
    ):
        if idle and key in given:
            _log.warning("%s does nothing for this model, which learns to %s; it serves %s", option, task, needed)


def _decode(data: bytes) -> str:
    """Whatever byte-order mark, encoding and line ends an editor chose."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-32" if data.startswith(codecs.BOM_UTF32_LE) else "utf-16")
    elif b"\0" in data[:2]:
        text = data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252")
            if odd := re.search(r"(?m)^[^#\n]*[^\0-\x7f].*", text):
                _log.warning("the recipe is not UTF-8, so it is read as Windows-1252; check: %s", odd[0].strip())
    # Text pasted from a page brings no-break spaces; within quotes they are kept.
    text = re.sub(r"(\"[^\"\n]*\"|'[^'\n]*')|\xa0", lambda found: found[1] or " ", text)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _build(cls: Any, values: Mapping[str, Any]) -> Any:
    hints = typing.get_type_hints(cls)
    for key in values:
        if key not in hints:
            close = difflib.get_close_matches(key, [f.name for f in fields(cls)], 1)
            raise InputError(
                f"the recipe has an unknown key {key!r}"
                + (f"; did you mean {close[0]!r}?" if close else "; see docs/training.md")
            )
    if cls is Rule and "match" not in values:
        raise InputError("a rule of the recipe lacks `match`")
    return cls(**{key: _convert(key, value, hints[key]) for key, value in values.items()})


def _convert(key: str, value: Any, hint: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is types.UnionType:
        return _convert(key, value, arguments[0])
    if origin is list:
        return [_convert(key, item, arguments[0]) for item in (value if isinstance(value, list | tuple) else [value])]
    if origin is Literal:
        if value not in arguments:
            raise InputError(f"{key} is {value!r}; use one of {', '.join(arguments)}")
        return value
    if hint is Rule and isinstance(value, dict):
        return _build(Rule, value)
    if hint is str and hasattr(value, "isoformat"):  # TOML reads an unquoted date as one
        return value.isoformat()
    if type(value) is (origin or hint) or (hint is float and type(value) is int):
        return value
    expected = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
    raise InputError(f"{key} is {value!r}; it must be {expected.get(hint, 'a table')}")
