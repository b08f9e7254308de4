import numpy as np
import pytest
import torch

from climdown.models.constraints import constrain


def case(seed, size=1.0):
    rng = np.random.default_rng(seed)
    share = rng.uniform(0.2, 1, (5, 6, 9))
    coarse = rng.uniform(-0.3, 1.3, (3, 5, 6, 1)).clip(0, 1) * size
    return [a.astype("f4") for a in (rng.normal(0, size, (3, 5, 6, 9)), coarse, share / share.sum(-1, keepdims=True))]


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("constraint", ["softmax", "multiplicative"])
@pytest.mark.parametrize("array", [np.asarray, torch.from_numpy])
def test_mean_and_both_bounds_hold_together(size, constraint, array):
    detail, coarse, share = case(0, size)
    fine = np.asarray(constrain(*map(array, (detail, coarse, share)), 0, float(np.float32(size)), constraint))
    np.testing.assert_allclose((fine * share).sum(-1, keepdims=True), coarse, atol=1e-6 * size)
    assert fine.min() == 0 and fine.max() == np.float32(size)
    assert (fine[coarse[..., 0] == 0] == 0).all()
    assert fine.std(-1).max() > 0.1 * size if size == 1 else np.ptp(fine, axis=-1).max() > 0.1 * size


def test_signed_values_keep_the_direction_of_their_detail():
    detail, coarse, share = case(1)
    fine = constrain(detail, coarse - 5, share)
    np.testing.assert_allclose(np.diff(fine), np.diff(detail), atol=1e-5)


def test_softmax_leaves_detail_far_from_zero_as_it_is():
    detail, coarse, share = case(2)
    np.testing.assert_allclose(
        constrain(detail, coarse + 100, share, 0), constrain(detail, coarse + 100, share), atol=5e-3
    )


def test_a_cell_beyond_its_bounds_comes_out_flat():
    detail, _, share = case(3)
    for value in (-0.3, 1.01):
        fine = constrain(detail, np.full((3, 5, 6, 1), value, "f4"), share, 0, 1)
        np.testing.assert_allclose(fine, value, rtol=1e-6)
