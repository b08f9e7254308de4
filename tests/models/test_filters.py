import numpy as np
import pytest
import torch
from scipy import ndimage

from climdown.models.filters import spline_coefficients, window_mean
from climdown.models.splines import gaussian_taps


@pytest.mark.parametrize("shape", [(2, 9, 64), (65, 97), (1, 2, 130, 70)])
def test_a_filter_in_blocks_is_the_whole_filter(shape):
    field = np.random.default_rng(0).normal(size=shape).astype("f4")
    expected = field
    for axis in (-2, -1):
        expected = ndimage.correlate1d(expected, gaussian_taps(2.5), axis, mode="mirror")
    np.testing.assert_allclose(window_mean(torch.from_numpy(field), 2.5), expected, atol=1e-6)


def test_a_ramp_goes_on_into_the_margin():
    rows, columns = torch.arange(-1.0, 71)[:, None], torch.arange(-1.0, 97)
    ramp = rows - columns / 2
    torch.testing.assert_close(spline_coefficients(ramp[1:-1, 1:-1]), ramp, rtol=0, atol=1e-4)
