"""What to evaluate: how the data is coarsened, and which models and ensembles take part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from climdown.downscaling import planning as space
from climdown.errors import InputError
from climdown.evaluation.sweeps import Levels
from climdown.execution.ensembles import Ensemble
from climdown.interpolation import planning as time


@dataclass(frozen=True)
class Request:
    """One of `factor` and `every` is given. `sweep` holds levels of noise for observations and for weights."""

    factor: int | None
    every: str | None
    models: Sequence[str] = ()
    static: Sequence[str] = ()
    terrain: bool = True
    device: str = "auto"
    ensemble: Ensemble = field(default_factory=Ensemble)
    time_factor: int | None = None
    sweep: tuple[Sequence[float], Sequence[float]] = ((), ())

    def __post_init__(self) -> None:
        if (self.factor is None) == (self.every is None):
            raise InputError("say how to coarsen with exactly one of --factor and --every")
        if self.time_factor and not self.factor:
            raise InputError("--time-factor goes with --factor; to coarsen in time alone use --every")
        if any(self.sweep) and not (self.ensemble.members and self.learned):
            raise InputError("a sweep needs --members, and a model that has a network")

    @property
    def plain(self) -> tuple[str, ...]:
        """The first is the yardstick."""
        return ("bicubic", "spline") if self.factor else time.PLAIN_METHODS

    @property
    def learned(self) -> dict[str, str]:
        """The models that have a network, by the label that each gets."""
        bundled = [] if self.time_factor else [space.DEFAULT_MODEL if self.factor else time.DEFAULT_MODEL]
        models = [model for model in dict.fromkeys([*bundled, *self.models]) if model not in self.plain]
        stems = [*self.plain, *(Path(model).stem for model in models)]
        return {Path(model).stem if stems.count(Path(model).stem) == 1 else model: model for model in models}

    def swept(self) -> dict[Levels, Ensemble]:
        """A noise that is not swept keeps its one level. With neither, the members would all be one."""
        obs, weight = self.sweep[0] or [self.ensemble.obs_noise], self.sweep[1] or [self.ensemble.weight_noise]
        return {
            (o, w): replace(self.ensemble, obs_noise=o, weight_noise=w) if o or w else Ensemble()
            for o, w in (product(obs, weight) if any(self.sweep) else ())
        }

    def contenders(self) -> dict[str, tuple[str, Ensemble]]:
        """By the label that each gets."""
        single = {label: (model, Ensemble()) for label, model in ({m: m for m in self.plain} | self.learned).items()}
        if not self.ensemble.members or (any(self.sweep) and self.ensemble.textured):
            return single
        return single | {f"{label} x{self.ensemble.members}": (m, self.ensemble) for label, m in self.learned.items()}
