"""The DFNO as Yang et al. (2023) give it: residual blocks, cubic interpolation, then Fourier layers."""

from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, dfno_parts

ROLE = Role.FIELD


def build(**settings: Any) -> Downscaler:
    return Downscaler(Pipeline(dfno_parts(**settings)))
