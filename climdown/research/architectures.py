"""The papers' architectures. Each is a function that takes the settings which a checkpoint stores."""

from dataclasses import replace
from typing import Any

from torch import nn

from climdown.models.architectures import Role, architecture
from climdown.research.cdanet import CDAnet
from climdown.research.layers import Pointwise
from climdown.research.parts import (
    Branches,
    Cubic,
    Diffusion,
    Discriminator,
    KernelMixture,
    Layout,
    Positions,
    ResidualOperator,
    Sobel,
    UNet,
    UShapedOperator,
    fourier_layers,
    head,
)
from climdown.research.pipeline import Downscaler, Forecaster, Parts, Pipeline, cnn_parts, dfno_parts, temporal_parts


@architecture(Role.FIELD)
def cnn(**settings: Any) -> Downscaler:
    """A residual CNN for one factor, after Harder et al. (2023); other factors are resampled from that one."""
    return Downscaler(Pipeline(cnn_parts(**settings)))


@architecture(Role.FIELD)
def dfno_paper(**settings: Any) -> Downscaler:
    """The DFNO as Yang et al. (2023) give it: residual blocks, cubic interpolation, then Fourier layers."""
    return Downscaler(Pipeline(dfno_parts(**settings)))


@architecture(Role.FIELD)
def duno(**settings: Any) -> Downscaler:
    """A DFNO whose operator is U-shaped, with more channels on coarser grids."""
    parts = dfno_parts(**settings)
    return Downscaler(Pipeline(replace(parts, operate=UShapedOperator(parts.layout))))


@architecture(Role.FORECAST, factors=[1])
def fno(mean: float, scale: float, inputs: int = 10, width: int = 20, layers: int = 4, **settings: Any) -> Forecaster:
    """The autoregressive FNO of Li et al. (2021): ten steps in, the next one out on the same grid."""
    layout = Layout(inputs=inputs, width=width, layers=layers, **settings)
    lift = Pointwise(inputs + Positions.CHANNELS, width)
    parts = Parts(layout, lift, Cubic(layout), fourier_layers(layout), head(layout), preprocess=Positions(layout))
    return Forecaster(Pipeline(parts), mean, scale)


@architecture(Role.FIELD)
def gan(adversarial_weight: float = 0.05, **settings: Any) -> Downscaler:
    """The CNN, trained against a discriminator as well as by its error."""
    parts = cnn_parts(**settings)
    return Downscaler(Pipeline(replace(parts, critic=Discriminator(parts.layout, adversarial_weight))))


@architecture(Role.FIELD)
def metagrad_dfno(**settings: Any) -> Downscaler:
    """A DFNO on Sobel gradients, which learns where to interpolate by nearest neighbours, lines or cubics."""
    parts = dfno_parts(Sobel, **settings)
    return Downscaler(Pipeline(replace(parts, upsample=KernelMixture(parts.layout))))


@architecture(Role.FIELD)
def multigrad_dfno(**settings: Any) -> Downscaler:
    """A DFNO on Sobel gradients, which ends in parallel convolutions of three sizes."""
    parts = dfno_parts(Sobel, **settings)
    return Downscaler(Pipeline(replace(parts, reconstruct=Branches(parts.layout))))


@architecture(Role.FIELD)
def specdfno(**settings: Any) -> Downscaler:
    """A DFNO with a second operator, which predicts what the first one misses."""
    parts = dfno_parts(**settings)
    return Downscaler(Pipeline(replace(parts, reconstruct=ResidualOperator(parts.layout))))


@architecture(Role.FIELD)
def specdfno_diff(sampling_steps: int = 16, **settings: Any) -> Downscaler:
    """SpecDFNO with a conditional diffusion model as its upsampler, whose samples make the members."""
    parts = dfno_parts(**settings)
    upsample, reconstruct = Diffusion(parts.layout, sampling_steps), ResidualOperator(parts.layout)
    return Downscaler(Pipeline(replace(parts, upsample=upsample, reconstruct=reconstruct)))


@architecture(Role.FORECAST)
def temp_dfno(mean: float, scale: float, **settings: Any) -> Forecaster:
    """A DFNO with convolutions along time too: five coarse steps in, the next five out at any resolution."""
    return Forecaster(Pipeline(temporal_parts(**settings)), mean, scale)


@architecture(Role.FORECAST)
def temp_specdfno(mean: float, scale: float, **settings: Any) -> Forecaster:
    """The temporal DFNO with a second operator, which predicts what the first one misses."""
    parts = temporal_parts(**settings)
    return Forecaster(Pipeline(replace(parts, reconstruct=ResidualOperator(parts.layout))), mean, scale)


@architecture(Role.FIELD)
def unet(width: int = 16, levels: int = 4, **settings: Any) -> Downscaler:
    """A U-Net of four levels on the interpolated field, for one factor."""
    layout = Layout(width=width, **settings)
    parts = Parts(layout, nn.Identity(), Cubic(layout), UNet(layout, levels), head(layout), fixed=True)
    return Downscaler(Pipeline(parts))


@architecture(Role.CLIP)
def cdanet(**settings: Any) -> CDAnet:
    """A 3-D inception U-Net and a coordinate MLP, finer in space and time at once (Hammoud et al.)."""
    return CDAnet(**settings)
