"""A residual CNN for one factor, after Harder et al. (2023); other factors are resampled from that one."""

from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, cnn_parts

ROLE = Role.FIELD


def build(**settings: Any) -> Downscaler:
    return Downscaler(Pipeline(cnn_parts(**settings)))
