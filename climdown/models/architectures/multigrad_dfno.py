"""A DFNO on Sobel gradients, which ends in parallel convolutions of three sizes."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.convolutions import Branches, Sobel
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, dfno_parts

ROLE = Role.FIELD


def build(**settings: Any) -> Downscaler:
    parts = dfno_parts(Sobel, **settings)
    return Downscaler(Pipeline(replace(parts, reconstruct=Branches(parts.layout))))
