"""A recipe: every option of `climdown train`, in one TOML file."""

from __future__ import annotations

import codecs
import difflib
import fnmatch
import logging
import re
import sys
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_type_hints

import msgspec
import numpy as np
from msgspec import Meta, Struct, field, inspect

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


# The description of a limit is what the user is told when a value breaks it.
Positive = Annotated[float, Meta(gt=0, description="{key} must be above 0")]
Level = Annotated[float, Meta(ge=0, le=sys.float_info.max, description="{key} must be finite and not negative")]
Count = Annotated[int, Meta(ge=0, description="{key} must not be negative")]
Weight = Annotated[float, Meta(ge=0, description="a rule's weight must not be negative")]
Box = Annotated[list[float], Meta(min_length=4, max_length=4, description="bbox is [west, south, east, north]")]
Period = Annotated[list[str], Meta(min_length=2, max_length=2, description="time is [start, end]")]
Intervals = Annotated[list[str], Meta(min_length=1, description="every needs at least one interval")]
Multiple = Annotated[int, Meta(ge=1, description="{key} must be 1 or more")]
HeldOut = Annotated[float, Meta(gt=0, le=0.5, description="{key} must lie between 0 and 0.5")]
_SIZES = "crop must be 8 or more, and batch_cells 64 or more"
_TYPE_NAMES: dict[type, str] = {
    inspect.IntType: "a whole number",
    inspect.FloatType: "a number",
    inspect.StrType: "text in quotes",
    inspect.BoolType: "true or false",
}


class Rule(Struct, frozen=True, forbid_unknown_fields=True):
    """Settings for the fields whose `file name:variable` fits the glob `match`. The first rule that fits counts."""

    match: str
    weight: Weight = 1.0
    missing_below: float | None = None
    standard_name: str | None = None
    static_share: float = 1.0
    credit: str | None = None


class Recipe(Struct, frozen=True, forbid_unknown_fields=True):
    """Every option of a training. The names are stored in checkpoints; docs/training.md says what each does."""

    format_version: int = FORMAT_VERSION
    task: Literal["downscale", "interpolate", "forecast"] = "downscale"
    arch: str | None = None
    init: str | None = None
    description: str = ""

    fine: list[str] = field(default_factory=list)
    coarse: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    bbox: Box | None = None
    time: Period | None = None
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
    every: Intervals = field(default_factory=lambda: ["6h"])
    time_factor: Multiple = 4
    obs_noise: Level = 0.0
    weight_noise: Level = 0.0
    augment: bool = False
    simulated_share: float = 0.0
    pretraining_share: float = 0.0
    place: bool = True
    validation: Literal["auto", "time", "region", "sample"] = "auto"
    validation_share: HeldOut = 0.15

    constraint: Literal["softmax", "additive", "multiplicative", "soft", "none"] = "softmax"
    loss: Literal["l1", "l2"] = "l2"
    relative: bool = True
    teacher: str | None = None
    truth_share: float = 1.0
    family_truth_shares: dict[str, Any] = field(default_factory=dict)
    pde_weight: Level | None = None
    optimiser: Literal["muon", "adam"] = "muon"
    bfloat16: bool = False
    steps: Count | None = None
    minutes: Positive | None = None
    learning_rate: Positive = 2e-3
    batch_cells: Annotated[int, Meta(ge=64, description=_SIZES)] = 8192
    crop: Annotated[int, Meta(ge=8, description=_SIZES)] = 32
    seed: Count = 0
    trained: list[str] = field(default_factory=lambda: ["*"])
    network: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """The checks that a type alone cannot state."""
        least = 1 if self.task == "forecast" else 2
        if min(self.factors, default=0) < least:
            raise InputError(f"factors must be whole numbers of {least} or more")
        if min(self.pools, default=0) < 1:
            raise InputError("pools must be whole numbers of 1 or more")
        shares, names = (self.truth_share, *self.family_truth_shares.values()), (*Family, *Variety)
        if not all(isinstance(share, int | float) and 0 <= share <= 1 for share in shares):
            raise InputError("truth_share must be a number from 0 to 1")
        if not set(self.family_truth_shares) <= set(names):
            raise InputError(f"family_truth_shares takes these names: {', '.join(names)}")
        if self.teacher is not None and not self.taught:
            raise InputError("a teacher counts only with a truth_share below 1")

    @property
    def taught(self) -> bool:
        """Whether any of the loss comes from a teacher."""
        return any(share != 1 for share in (self.truth_share, *self.family_truth_shares.values()))

    def truth_share_of(self, quantity: Quantity) -> float:
        """The truth's share of the loss for that quantity, from 0 to 1; the rest is the teacher's."""
        shares = self.family_truth_shares
        return shares.get(quantity.variety or "", shares.get(quantity.family, self.truth_share))

    def rule_for(self, file: str, variable: str) -> Rule:
        """The first rule that fits a file's name and a variable's, or one with the defaults."""
        return next((rule for rule in self.rules if fnmatch.fnmatchcase(f"{file}:{variable}", rule.match)), Rule("*"))

    def observed(self, coarse: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`coarse`, of any shape, with `obs_noise` added: the input as the network gets it, also in validation."""
        return coarse + self.obs_noise * rng.standard_normal(coarse.shape, "f4") if self.obs_noise else coarse

    def kinds_of(self, variable: str) -> list[str]:
        """The words of `--kind` that were given for that variable."""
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
    """The recipe at `path`, whose own paths start from its folder, with `overrides` on top.

    Raises an InputError that names the first key whose value is wrong.
    """
    values = ({} if path is None else _read_file(path)) | dict(overrides)
    architecture = _architecture(values)
    values = (_defaults(architecture) if architecture else {}) | values
    try:
        recipe = msgspec.convert(values, Recipe)
    except msgspec.ValidationError as error:
        raise InputError(str(error.__cause__ or _explain(str(error), values))) from None
    _warn_of_idle(overrides, recipe.task, architecture)
    return recipe


def _read_file(path: Path) -> dict[str, Any]:
    try:
        values = _dates_as_text(tomllib.loads(_decode(path.read_bytes())))
    except OSError as error:
        raise InputError(f"cannot read the recipe {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"the recipe {path} is not valid TOML: {error}") from None
    version = values.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has recipe format {version}, and this climdown reads up to {FORMAT_VERSION}; upgrade climdown"
        )
    for key, kind in _fields(inspect.type_info(Recipe)).items():
        if isinstance(_bare(kind)[0], inspect.ListType) and not isinstance(values.get(key, []), list):
            values[key] = [values[key]]  # one value needs no brackets
    for key in values.keys() & _PATHS:
        values[key] = [str(path.parent / name) if isinstance(name, str) else name for name in values[key]]
    for key in ("mask", "init", "teacher"):  # a model may also be a bundled one's name
        if isinstance(values.get(key), str) and (key == "mask" or (path.parent / values[key]).is_file()):
            values[key] = str(path.parent / values[key])
    return dict(values)


def _dates_as_text(value: Any) -> Any:
    """TOML reads an unquoted date as one."""
    if isinstance(value, dict):
        return {key: _dates_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_dates_as_text(item) for item in value]
    return value.isoformat() if hasattr(value, "isoformat") else value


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


def _explain(complaint: str, values: Any) -> str:
    """msgspec's complaint, like "Expected `int`, got `str` - at `$.factors[1]`", in the words of a recipe's author."""
    what, _, where = complaint.partition(" - at `$")
    key, value, (kind, limit) = "", values, _bare(inspect.type_info(Recipe))
    for name, index in re.findall(r"\.(\w+)|\[(\d+)\]", where):
        key, value = name or key, value[name or int(index)]
        kind, limit = _bare(_fields(kind)[name] if name else kind.item_type)
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        unknown = [name for name in value if name not in _fields(kind)]
        if not unknown:
            return "a rule of the recipe lacks `match`"
        close = difflib.get_close_matches(unknown[0], _fields(kind), 1)
        advice = f"did you mean {close[0]!r}?" if close else "see docs/training.md"
        return f"the recipe has an unknown key {unknown[0]!r}; {advice}"
    if isinstance(kind, inspect.LiteralType):
        return f"{key} is {value!r}; use one of {', '.join(get_args(get_type_hints(Recipe)[key]))}"
    if limit and ", got `" not in what:
        return limit.format(key=key)
    return f"{key} is {value!r}; it must be {_TYPE_NAMES.get(type(kind), 'a table')}"


def _fields(struct: Any) -> dict[str, inspect.Type]:
    return {entry.name: entry.type for entry in struct.fields}


def _bare(kind: Any) -> tuple[Any, str | None]:
    """A type without its `| None`, and the description of its limits."""
    kind = kind.types[0] if isinstance(kind, inspect.UnionType) else kind
    if isinstance(kind, inspect.Metadata):
        return kind.type, (kind.extra_json_schema or {}).get("description")
    return kind, None
