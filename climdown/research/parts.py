"""The interchangeable parts of the operator family: convolutions, upsamplers, operators and a discriminator.

All take and give (batch, channels, rows, columns). Fourier modes count cycles per window, so that they work on a
grid of any fineness.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from climdown.models.filters import constant
from climdown.research.layers import Conv, Method, Pointwise, Residual, along_both, resample

Size = tuple[int, int]
_FREQUENCIES = 4
_GAIN = 3.0  # brings the detail to about unit size, which is also the diffusion's noise's


@dataclass(frozen=True)
class Layout:
    """`window` is the rows and columns of coarse cells that the network sees at once, and `factor` the one that it
    is trained at. `periodic` says whether each axis of that window closes on itself.
    """

    window: Sequence[int]
    periodic: Sequence[bool]
    factor: int
    inputs: int = 2  # channels: a field, and where it is known
    outputs: int = 1
    width: int = 32
    blocks: int = 3
    layers: int = 2
    modes: int = 8

    def __post_init__(self) -> None:
        for name in ("factor", "inputs", "outputs", "width", "layers", "modes"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be 1 or more")


class Sobel(nn.Module):
    """Preprocess: the first channel is replaced by its two gradients."""

    CHANNELS = 1  # more than it takes

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic = layout.periodic

    def forward(self, x: Tensor) -> Tensor:
        field = F.pad(x[:, :1], (0, 0, 1, 1), "circular" if self.periodic[0] else "replicate")
        field = F.pad(field, (1, 1, 0, 0), "circular" if self.periodic[1] else "replicate")
        along = x.new_tensor([[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]) / 4
        return torch.cat([F.conv2d(field, torch.stack([along.T, along])[:, None]), x[:, 1:]], 1)


class Positions(nn.Module):
    """Preprocess: adds where each cell lies, since what drives a flow may be tied to the domain."""

    CHANNELS = 4

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.turns = [2 * math.pi if wraps else math.pi for wraps in layout.periodic]

    def forward(self, x: Tensor) -> Tensor:
        axes = [(torch.arange(n).to(x) + 0.5) * turn / n for n, turn in zip(x.shape[-2:], self.turns, strict=True)]
        angles = torch.stack(torch.meshgrid(axes, indexing="ij")).expand(len(x), -1, -1, -1)
        return torch.cat([x, angles.sin(), angles.cos()], 1)


class ResNet(nn.Module):
    """Encode: a convolution, residual blocks, and another convolution."""

    def __init__(self, layout: Layout, inputs: int) -> None:
        super().__init__()
        self.stem = Conv(layout.periodic, inputs, layout.width)
        self.blocks = nn.Sequential(*(Residual(layout.periodic, layout.width) for _ in range(layout.blocks)))
        self.last = Pointwise(layout.width, layout.width)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.blocks(self.stem(x.contiguous(memory_format=torch.channels_last))))


class UNet(nn.Module):
    """Operate: double convolutions on grids that halve while their channels double, and back with skips.

    It normalises by groups where the paper does by batches, so that a window's result does not depend on others.
    """

    def __init__(self, layout: Layout, levels: int) -> None:
        super().__init__()
        widths = [layout.width << level for level in range(levels)]

        def double(inputs: int, outputs: int) -> nn.Module:
            def stage(channels: int) -> list[nn.Module]:
                return [Conv(layout.periodic, channels, outputs), nn.GroupNorm(1, outputs), nn.ReLU()]

            return nn.Sequential(*stage(inputs), *stage(outputs))

        self.down = nn.ModuleList(map(double, [layout.inputs, *widths], widths))
        self.grow = nn.ModuleList(nn.ConvTranspose2d(2 * width, width, 2, 2) for width in widths[-2::-1])
        self.up = nn.ModuleList(double(2 * width, width) for width in widths[-2::-1])

    def forward(self, x: Tensor) -> Tensor:
        x, skips = x.contiguous(memory_format=torch.channels_last), []
        for level, block in enumerate(self.down):
            x = block(F.max_pool2d(x, 2, ceil_mode=True) if level else x)
            skips.append(x)
        for grow, block, skip in zip(self.grow, self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([skip, grow(x)[..., : skip.shape[-2], : skip.shape[-1]]], 1))
        return x


class Branches(nn.Module):
    """Reconstruct: convolutions of three sizes side by side, merged by one more."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        width = max(layout.width // 4, 1)
        self.narrow = Pointwise(layout.width, width)
        self.branches = nn.ModuleList(Conv(layout.periodic, width, width, kernel) for kernel in (3, 5, 7))
        self.merge = head(layout, layout.width + 3 * width)

    def forward(self, x: Tensor) -> Tensor:
        narrow = self.narrow(x)
        return self.merge(torch.cat([x, *(F.silu(branch(narrow)) for branch in self.branches)], 1))


def head(layout: Layout, inputs: int | None = None) -> nn.Module:
    """Reconstruct: an MLP in each cell. It starts at zero, so an untrained network gives the spline."""
    hidden, last = Pointwise(inputs or layout.width, layout.width), Pointwise(layout.width, layout.outputs)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(OrderedDict(hidden=hidden, activation=nn.SiLU(), head=last))


class Cubic(nn.Module):
    """Upsample: bicubic interpolation to a given size."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic = layout.periodic

    def forward(self, x: Tensor, size: Size) -> Tensor:
        return resample(x, size, self.periodic, "cubic")


class KernelMixture(nn.Module):
    """Nearest, linear and cubic interpolation, in shares that the features decide from cell to cell."""

    _METHODS: tuple[Method, ...] = ("nearest", "linear", "cubic")

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic, self.shares = layout.periodic, Conv(layout.periodic, layout.width, len(self._METHODS))

    def forward(self, x: Tensor, size: Size) -> Tensor:
        shares = resample(self.shares(x), size, self.periodic, "linear").softmax(1)
        result = x.new_zeros(())
        for method, share in zip(self._METHODS, shares.split(1, 1), strict=True):
            result = torch.addcmul(result, share, resample(x, size, self.periodic, method))
        return result


class SubPixel(nn.Module):
    """At the layout's factor each part of a cell gets features of its own. Other grids take a spline of those."""

    def __init__(self, layout: Layout, outputs: int) -> None:
        super().__init__()
        self.periodic = layout.periodic
        self.factor, self.parts = layout.factor, Pointwise(layout.width, outputs * layout.factor**2)

    def forward(self, x: Tensor, size: Size) -> Tensor:
        cells = self.parts(x).movedim(1, -1).unflatten(-1, (self.factor, -1)).transpose(2, 3)
        fine = cells.reshape(len(x), x.shape[2] * self.factor, x.shape[3] * self.factor, -1).movedim(-1, 1)
        return resample(F.silu(fine), size, self.periodic)


class SpectralLayer(nn.Module):
    """The Fourier layer of Li et al. (2021): a matrix for each of the lowest modes, and one for all cells."""

    def __init__(self, layout: Layout, inputs: int, outputs: int, coarsening: int = 1) -> None:
        super().__init__()
        self.periodic = layout.periodic
        self.kept = tuple(max(min(layout.modes, size // 2) // coarsening, 1) for size in layout.window)
        count = (2 * self.kept[0] - 1) * self.kept[1]
        self.modes = nn.Parameter(torch.randn(count, inputs, 2 * outputs) * (0.2 / math.sqrt(inputs)))
        self.local = Pointwise(inputs, outputs)

    def forward(self, x: Tensor, size: Size | None = None) -> Tensor:
        """The result may lie on a grid of another `size`."""
        batch, channels, rows, columns = x.shape
        size, (tall, wide) = size or (rows, columns), (2 * self.kept[0] - 1, self.kept[1])
        # Real and imaginary parts down times those along, combined into each mode's own: (mode, part, batch, channel)
        spectrum = along_both(x, *_analysis((rows, columns), self.kept, x.device)).permute(0, 2, 3, 1)
        spectrum = spectrum.reshape(batch, 2, tall, 2, wide, channels).permute(1, 3, 2, 4, 0, 5)
        (cos_cos, cos_sin, sin_cos, sin_sin) = spectrum.flatten(0, 1)
        parts = torch.stack([cos_cos - sin_sin, cos_sin + sin_cos], 2).view(tall * wide, 2 * batch, channels)
        products = (parts @ self.modes).view(tall, wide, 2, batch, 2, -1).permute(2, 4, 3, 0, 1, 5).flatten(0, 1)
        real_real, real_imaginary, imaginary_real, imaginary_imaginary = products
        real, imaginary = real_real - imaginary_imaginary, real_imaginary + imaginary_real
        mixed = torch.cat([torch.cat([real, imaginary], 2), torch.cat([imaginary, -real], 2)], 1).permute(0, 3, 1, 2)
        spectral = along_both(mixed, *_synthesis(size, self.kept, x.device))
        return F.silu(spectral + self.local(resample(x, size, self.periodic)))


def fourier_layers(layout: Layout) -> nn.Module:
    """Operate: `layout.layers` Fourier layers in a row, each of `layout.width` channels."""
    return nn.Sequential(*(SpectralLayer(layout, layout.width, layout.width) for _ in range(layout.layers)))


class UShapedOperator(nn.Module):
    """Operate: Fourier layers down to half the coarse grid and up again, with skips (Rahman et al. 2022)."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        width, (rows, columns) = layout.width, layout.window
        self.sizes = (rows, columns), (-(-rows // 2), -(-columns // 2))
        self.down = SpectralLayer(layout, width, width)
        self.deepest = SpectralLayer(layout, width, 2 * width, 2)
        self.up = SpectralLayer(layout, 2 * width, width, 2)
        self.merge, self.last = Pointwise(2 * width, width), SpectralLayer(layout, width, width)
        self.periodic = layout.periodic

    def forward(self, x: Tensor) -> Tensor:
        coarse = self.down(x, self.sizes[0])
        coarse = self.merge(torch.cat([coarse, self.up(self.deepest(coarse, self.sizes[1]), self.sizes[0])], 1))
        return self.last(x + resample(coarse, x.shape[-2:], self.periodic, "cubic"))


class ResidualOperator(nn.Module):
    """Reconstruct: a first answer, plus what a second operator makes of that answer and the features."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.first, self.lift = head(layout), Pointwise(layout.width + layout.outputs, layout.width)
        self.operator, self.second = fourier_layers(layout), head(layout)

    def forward(self, x: Tensor) -> Tensor:
        first = self.first(x)
        return first + self.second(self.operator(self.lift(torch.cat([x, first], 1))))


def _waves(size: Size, kept: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, (real and then imaginary parts of the kept modes, cells). Products beat FFTs at so few modes."""
    numbers = np.arange(1 - kept[0], kept[0]), np.arange(kept[1])
    phases = (2 * np.pi * k[:, None] * (np.arange(n) + 0.5) / n for k, n in zip(numbers, size, strict=True))
    return [np.concatenate([np.cos(phase), -np.sin(phase)]) for phase in phases]


@constant
def _analysis(size: Size, kept: tuple[int, ...], device: torch.device) -> list[Tensor]:
    down, along = _waves(size, kept)
    return [torch.tensor(m, dtype=torch.float32, device=device) for m in (down / size[0], along / size[1])]


@constant
def _synthesis(size: Size, kept: tuple[int, ...], device: torch.device) -> list[Tensor]:
    down, along = _waves(size, kept)
    both_signs = np.tile(np.where(np.arange(kept[1]), 2, 1), 2)[:, None]
    return [torch.tensor(m, dtype=torch.float32, device=device) for m in (down.T, (along * both_signs).T)]


class Diffusion(nn.Module):
    """The detail has the layout's factor, and each cell's parts are its channels.

    At the angle a, from 0 to a right one, the noisy detail is cos(a) detail + sin(a) noise. The denoiser predicts
    the velocity (Salimans and Ho 2022), and sampling follows DDIM, so a sample depends on its first noise alone.
    """

    def __init__(self, layout: Layout, steps: int) -> None:
        super().__init__()
        if steps < 2:
            raise ValueError("sampling_steps must be 2 or more")
        self.factor, self.periodic, self.steps = layout.factor, layout.periodic, steps
        width, parts = layout.width, layout.factor**2
        inner = max(width, 2 * parts)
        self.stem, self.condition = Conv(self.periodic, parts, inner), Pointwise(width, inner)
        self.clock = nn.Linear(2 * _FREQUENCIES, 2 * inner)
        self.blocks = nn.Sequential(Residual(self.periodic, inner), Residual(self.periodic, inner))
        self.head, self.merge = Pointwise(inner, parts), Pointwise(1, width)

    def forward(self, x: Tensor, size: Size) -> Tensor:
        """The features, with the expected detail worked in."""
        return resample(x, size, self.periodic, "cubic") + self.merge(resample(self._expected(x), size, self.periodic))

    def departure(self, x: Tensor, noise: Tensor) -> Tensor:
        """A sample less the expected detail, from white `noise` on the grid of the layout's factor."""
        noisy = F.pixel_unshuffle(noise, self.factor)
        for angle, lower in pairwise(torch.linspace(math.pi / 2, 0, self.steps + 1).tolist()):
            velocity = self._velocity(x, noisy, x.new_full((len(x),), angle))
            noisy = math.cos(angle - lower) * noisy - math.sin(angle - lower) * velocity
        return F.pixel_shuffle(noisy, self.factor) / _GAIN - self._expected(x)

    def loss(self, x: Tensor, detail: Tensor, known: Tensor) -> Tensor:
        """The denoiser's squared error on the true `detail`, (batch, 1, rows, columns), where `known` is 1."""
        size = [side * self.factor for side in x.shape[-2:]]
        detail, known = (F.pixel_unshuffle(resample(f, size, self.periodic), self.factor) for f in (detail, known))
        # One in ten is pure noise, where the denoiser gives the expected detail.
        angles = (torch.rand(len(x), device=x.device) / 0.9).clamp_max(1) * (math.pi / 2)
        noise, cos, sin = torch.randn_like(detail), angles.cos()[:, None, None, None], angles.sin()[:, None, None, None]
        error = self._velocity(x, cos * _GAIN * detail + sin * noise, angles) - (cos * noise - sin * _GAIN * detail)
        return (error.square() * known.clamp(0, 1)).mean()

    def _expected(self, x: Tensor) -> Tensor:
        nothing = x.new_zeros(len(x), self.factor**2, *x.shape[-2:])
        return F.pixel_shuffle(self._velocity(x, nothing, x.new_full((len(x),), math.pi / 2)), self.factor) / -_GAIN

    def _velocity(self, x: Tensor, noisy: Tensor, angles: Tensor) -> Tensor:
        phases = angles[:, None] * 2 ** torch.arange(_FREQUENCIES, device=x.device)
        scale, shift = self.clock(torch.cat([phases.sin(), phases.cos()], 1))[..., None, None].chunk(2, 1)
        return self.head(self.blocks(self.stem(noisy) * (1 + scale) + shift + self.condition(x)))


class Discriminator(nn.Module):
    """Tells true detail from made detail patch by patch, given the interpolated field."""

    def __init__(self, layout: Layout, weight: float) -> None:
        super().__init__()
        self.weight, width = weight, max(layout.width // 2, 1)
        self.layers = nn.Sequential(
            nn.Conv2d(2, width, 3, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(width, 2 * width, 3, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(2 * width, 1, 3, 1, 1),
        )

    def forward(self, field: Tensor, made: Tensor, true: Tensor) -> Tensor:
        """The sum of both losses. Each reaches its own network alone, so one step trains the two at once."""
        fake, real = (torch.cat([field, _GAIN * detail], 1) for detail in (made, true))
        own = F.softplus(self.layers(fake.detach())).mean() + F.softplus(-self.layers(real)).mean()
        frozen = {name: parameter.detach() for name, parameter in self.layers.named_parameters()}
        return own + self.weight * F.softplus(-functional_call(self.layers, frozen, fake)).mean()
