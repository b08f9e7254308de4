"""A U-Net of four levels on the interpolated field, for one factor."""

from typing import Any

from torch import nn

from climdown.models.architectures import Role
from climdown.models.family.convolutions import UNet, head
from climdown.models.family.downscaler import Downscaler
from climdown.models.family.layout import Layout
from climdown.models.family.pipeline import Parts, Pipeline
from climdown.models.family.upsampling import Cubic

ROLE = Role.FIELD


def build(width: int = 16, levels: int = 4, **settings: Any) -> Downscaler:
    layout = Layout(width=width, **settings)
    parts = Parts(layout, nn.Identity(), Cubic(layout), UNet(layout, levels), head(layout), fixed=True)
    return Downscaler(Pipeline(parts))
