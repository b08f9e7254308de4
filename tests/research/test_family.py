from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import xarray as xr

from climdown.io.networks import build_network
from climdown.models.features import Fields
from climdown.research.layers import ClipConv, Windows, resample
from climdown.research.parts import Discriminator, Layout, SpectralLayer
from tests.samples import KELVIN, RAIN, dataset, rms, weather

TORUS = Layout((8, 12), (True, True), 2, width=8, modes=3)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def stirred(name, **settings):
    network = build_network(name, {"window": [8, 8], "periodic": [False, False], "factor": 2, "width": 8} | settings)
    for parameter in network.requires_grad_(False).parameters():
        parameter.add_(0.1 * torch.randn_like(parameter))
    return network.eval()


def detail(network, values):
    return network(Fields(values[None], None, torch.zeros(1), torch.zeros(1)), None, (2, 2)).detail[0]


def test_the_spectral_layer_is_the_one_that_ffts_give():
    layer, x = SpectralLayer(TORUS, 8, 8), torch.randn(2, 8, 16, 24)
    weights = torch.complex(*layer.modes.chunk(2, -1)).unflatten(0, (5, 3))
    spectrum, rows = torch.zeros(2, 8, 16, 13, dtype=torch.cfloat), [-2, -1, 0, 1, 2]
    spectrum[:, :, rows, :3] = torch.einsum("biyx,yxio->boyx", torch.fft.rfft2(x)[:, :, rows, :3], weights)
    torch.testing.assert_close(layer(x), F.silu(torch.fft.irfft2(spectrum) + layer.local(x)))


def test_the_spectral_layer_gives_one_function_on_any_grid():
    def wave(rows, columns):
        y, x = ((torch.arange(n) + 0.5) * 2 * np.pi / n for n in (rows, columns))
        return (y[:, None] + 2 * x + torch.arange(8)[:, None, None]).sin()[None]

    layer = SpectralLayer(TORUS, 8, 8)
    torch.testing.assert_close(layer(wave(24, 36))[..., 1::3, 1::3], layer(wave(8, 12)))


@pytest.mark.parametrize("channels", [1, 8])
def test_resampling_agrees_with_torch_and_keeps_means(channels):
    x = torch.randn(2, channels, 6, 9)
    for method, mode in {"nearest": "nearest", "linear": "bilinear", "cubic": "bicubic"}.items():
        torch.testing.assert_close(resample(x, (18, 27), (False, False), method), F.interpolate(x, (18, 27), mode=mode))
    torch.testing.assert_close(F.avg_pool2d(resample(x, (18, 27), (False, True)), 3), x)
    torch.testing.assert_close(resample(x, (2, 3), (True, False)), F.avg_pool2d(x, 3))


def test_the_clip_convolution_is_a_3d_one():
    conv, x = ClipConv((False, True), 2, 3), torch.randn(2, 2, 4, 5, 6)
    kernel = conv.plane.conv.weight.unflatten(1, (3, 2)).transpose(1, 2)
    exact = F.conv3d(torch.cat([x[..., -1:], x, x[..., :1]], -1), kernel, conv.plane.conv.bias, padding=(1, 1, 0))
    torch.testing.assert_close(conv(x), exact)


@pytest.mark.parametrize("size", [1, 7, 16, 17, 100])
def test_windows_give_each_cell_back_from_deep_within(size):
    windows = Windows.over(size, 16, 3)
    np.testing.assert_array_equal(windows.cells.ravel()[windows.sources], np.arange(size))
    assert all(3 <= source % 16 < 13 for source in windows.sources[3 : size - 3])


def test_units_do_not_matter_and_a_torus_has_no_seam():
    field = torch.from_numpy(weather((19, 13)))
    network = stirred("specdfno")
    torch.testing.assert_close(detail(network, 1e-6 * field + 1e-5) * 1e6, detail(network, field), atol=1e-4, rtol=0)
    for periodic in (True, False):
        pipeline, x = stirred("dfno-paper", periodic=[periodic] * 2).pipeline, torch.randn(1, 2, 8, 8)
        moved = pipeline(x.roll((3, 5), (2, 3)), (16, 16))[0] - pipeline(x, (16, 16))[0].roll((6, 10), (2, 3))
        assert (moved.abs().max() < 1e-5) == periodic


def test_each_adversarial_loss_trains_its_own_side():
    field, made, true = torch.randn(3, 2, 1, 8, 8)
    gradients = []
    for weight in (0.0, 1.0):
        torch.manual_seed(1)
        critic, own = Discriminator(TORUS, weight), made.clone().requires_grad_()
        gradients.append(torch.autograd.grad(critic(field, own, true), [own, critic.layers[0].weight]))
    assert not gradients[0][0].any() and gradients[1][0].any() and gradients[0][1].any()
    torch.testing.assert_close(gradients[0][1], gradients[1][1])


def test_diffusion_members_have_the_detail_that_no_mean_can(cli):
    """Each cell is a chequer of a random sign: its mean is flat, and a sample must choose."""
    signs = np.random.default_rng(0).choice([-1, 1], (60, 8, 8))
    fine = 280 + 2 * weather((60, 16, 16), smooth=3) + 0.3 * np.kron(signs, [[1, -1], [-1, 1]]).astype("f4")
    dataset(time=range(60), tas=(fine, KELVIN)).to_netcdf("fine.nc")
    recipe = "steps = 200\nlearning_rate = 0.008\nplace = false\nbatch_cells = 512\n[network]\nwidth = 12\nblocks = 1\n"
    Path("small.toml").write_text(recipe)
    cli("train fine.nc --arch specdfno-diff --factor 2 --recipe small.toml -o m.safetensors")
    coarse = xr.load_dataset("fine.nc").isel(time=slice(3)).coarsen(lat=2, lon=2).mean()

    def chequer(options):
        cells = cli.refine(coarse, f"downscale --factor 2 --model m.safetensors {options}").tas.values
        return (cells[..., ::2, ::2] + cells[..., 1::2, 1::2] - cells[..., ::2, 1::2] - cells[..., 1::2, ::2]) / 4

    members = chequer("--members 4")
    assert rms(chequer("")) < 0.1 and 0.2 < rms(members.std(1, ddof=1)) < 0.45
    np.testing.assert_allclose(chequer("--members 2"), members[:, :2], atol=1e-3)


def test_a_family_member_keeps_gaps_bounds_and_makes_members(cli):
    rain = weather((10, 24, 24)).clip(0)
    rain[:, :5, :7] = np.nan
    ds = dataset(time=range(10), pr=(rain, RAIN))
    ds.to_netcdf("fine.nc")
    cli("train fine.nc --arch unet --factor 2 --steps 3 --obs-noise 0.01 --weight-noise 0.01 -o m.safetensors")
    cli("train fine.nc --init m.safetensors --factor 2 --steps 2 -o n.safetensors")
    fine = cli.refine(ds.isel(time=[0], lat=slice(9)), "downscale --factor 2.5 --members 2 --model n.safetensors").pr
    assert fine.min() == 0 and fine.std("realization").max() > 0.01
