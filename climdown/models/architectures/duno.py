"""A DFNO whose operator is U-shaped, with more channels on coarser grids."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, dfno_parts
from climdown.models.family.spectral import UShapedOperator

ROLE = Role.FIELD


def build(**settings: Any) -> Downscaler:
    parts = dfno_parts(**settings)
    return Downscaler(Pipeline(replace(parts, operate=UShapedOperator(parts.layout))))
