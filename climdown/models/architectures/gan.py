"""The CNN, trained against a discriminator as well as by its error."""

from dataclasses import replace
from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.adversary import Discriminator
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.pipeline import Pipeline, cnn_parts

ROLE = Role.FIELD


def build(adversarial_weight: float = 0.05, **settings: Any) -> Downscaler:
    parts = cnn_parts(**settings)
    return Downscaler(Pipeline(replace(parts, critic=Discriminator(parts.layout, adversarial_weight))))
