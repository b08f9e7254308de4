"""The temporal DFNO with a second operator, which predicts what the first one misses."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.forecaster import Forecaster, temporal_parts
from climdown.models.family.pipeline import Pipeline
from climdown.models.family.spectral import ResidualOperator

ROLE = Role.FORECAST


def build(mean: float, scale: float, **settings: Any) -> Forecaster:
    parts = temporal_parts(**settings)
    return Forecaster(Pipeline(replace(parts, reconstruct=ResidualOperator(parts.layout))), mean, scale)
