import torch

from climdown.io.checkpoints import find_checkpoint
from climdown.models.layers import FourierLayer


def test_the_filter_is_the_same_on_tiles_of_any_size():
    torch.manual_seed(0)
    layer, field = FourierLayer(8, 4), torch.randn(1, 90, 120, 8)
    with torch.no_grad():
        whole, part = (layer(x) - x for x in (field, field[:, 10:61, 20:77].contiguous()))
    difference = whole[:, 24:47, 34:63] - part[:, 14:-14, 14:-14]
    assert difference.std() < 0.01 * whole.std()


def test_low_modes_pass_and_high_ones_do_not():
    torch.manual_seed(0)
    layer, x = FourierLayer(8, 4), torch.arange(100.0).expand(1, 4, 100, 100)
    with torch.no_grad():
        slow, fast = (layer._convolve(torch.sin(2 * torch.pi * k * x))[..., 20:80, 20:80].std() for k in (0.05, 0.4))
    assert fast < 0.01 * slow


def test_the_shipped_model_has_trained_fourier_layers():
    tensors = find_checkpoint("dfno").tensors()
    assert abs(tensors["fourier.0.up"]).mean() > 0.02 and abs(tensors["fourier.0.spectral"]).mean() > 0.02
