"""A DFNO on Sobel gradients, which learns where to interpolate by nearest neighbours, lines or cubics."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.convolutions import Sobel
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, dfno_parts
from climdown.models.family.upsampling import KernelMixture

ROLE = Role.FIELD


def build(**settings: Any) -> Downscaler:
    parts = dfno_parts(Sobel, **settings)
    return Downscaler(Pipeline(replace(parts, upsample=KernelMixture(parts.layout))))
