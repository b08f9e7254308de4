"""A DFNO with convolutions along time too: five coarse steps in, the next five out at any resolution."""

from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.forecaster import Forecaster, temporal_parts
from climdown.models.family.pipeline import Pipeline

ROLE = Role.FORECAST


def build(mean: float, scale: float, **settings: Any) -> Forecaster:
    return Forecaster(Pipeline(temporal_parts(**settings)), mean, scale)
