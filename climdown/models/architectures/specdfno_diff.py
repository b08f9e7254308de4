"""SpecDFNO with a conditional diffusion model as its upsampler, whose samples make the members."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.diffusion import Diffusion
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, dfno_parts
from climdown.models.family.spectral import ResidualOperator

ROLE = Role.FIELD


def build(sampling_steps: int = 16, **settings: Any) -> Downscaler:
    parts = dfno_parts(**settings)
    upsample, reconstruct = Diffusion(parts.layout, sampling_steps), ResidualOperator(parts.layout)
    return Downscaler(Pipeline(replace(parts, upsample=upsample, reconstruct=reconstruct)))
