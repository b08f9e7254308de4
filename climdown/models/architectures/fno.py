"""The autoregressive FNO of Li et al. (2021): ten steps in, the next one out on the same grid."""

from typing import Any

from climdown.models.architectures import Role
from climdown.models.family.convolutions import Positions, head
from climdown.models.family.forecaster import Forecaster
from climdown.models.family.layout import Layout
from climdown.models.family.pipeline import Parts, Pipeline
from climdown.models.family.spectral import fourier_layers
from climdown.models.family.upsampling import Cubic
from climdown.models.wrapped import Pointwise

ROLE = Role.FORECAST
DEFAULTS = {"factors": [1]}


def build(mean: float, scale: float, inputs: int = 10, width: int = 20, layers: int = 4, **settings: Any) -> Forecaster:
    layout = Layout(inputs=inputs, width=width, layers=layers, **settings)
    lift = Pointwise(inputs + Positions.CHANNELS, width)
    parts = Parts(layout, lift, Cubic(layout), fourier_layers(layout), head(layout), preprocess=Positions(layout))
    return Forecaster(Pipeline(parts), mean, scale)
