"""The CUDA path. On the meta device any stray tensor is an error, as on a GPU; the rest needs a real one."""

import numpy as np
import pytest
import torch

import climdown
from climdown.errors import RunError
from climdown.grids.detection import find_grids
from climdown.grids.tiles import Span
from climdown.io.checkpoints import find_checkpoint
from climdown.io.networks import load_network, perturbed
from climdown.models.devices import in_batches
from climdown.physics.clips import Clips
from climdown.physics.first_guess import first_guess
from climdown.steps.downscale.learned import LearnedOperator, TileCache
from climdown.steps.downscale.local_detail import LocalDetail
from climdown.steps.downscale.operators import Tile
from climdown.steps.ensembles import Ensemble, Layer
from climdown.terrain.fields import Terrain
from climdown.variables.quantity import Family, Quantity
from tests.samples import dataset, weather

META = torch.device("meta")


class OneDevice(torch.overrides.TorchFunctionMode):
    """Fails on any operation that mixes devices, which some of the meta device's own kernels let pass."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        leaves = torch.utils._pytree.tree_leaves((args, kwargs))
        assert len({leaf.device for leaf in leaves if isinstance(leaf, torch.Tensor) and leaf.ndim}) <= 1, function
        return function(*args, **(kwargs or {}))


def test_the_guard_sees_a_stray_tensor():
    with pytest.raises(AssertionError), OneDevice():
        torch.zeros(2, 2, device=META) @ torch.zeros(2, 2)


def test_no_tensor_strays_in_space():
    checkpoint, values = find_checkpoint("dfno"), weather((2, 12, 16))
    values[0, 3, 3] = np.nan
    spans = Span.around(0, 12, 12, 0, False), Span.around(0, 16, 16, 0, False)
    tile = Tile(
        "a",
        Quantity(lower=0, upper=1),
        *spans,
        values,
        values[..., None],
        np.full((12, 1, 4), 0.25, "f4"),
        np.arange(2),
        [Layer(0, 0.0), Layer(0, 3600.0)],
    )
    places = {"a": LocalDetail(np.zeros((12, 16, 30, 4), "f4"), 1.0, np.arange(12), np.arange(16))}
    operator = LearnedOperator(
        checkpoint,
        "cpu",
        find_grids(dataset())["tas"].split((2, 2)),
        (2, 2),
        Terrain(),
        Ensemble(2),
        places,
        TileCache(1 << 20),
    )
    network = load_network(checkpoint, META)
    with OneDevice():
        predictors = operator._predictors_for(tile, META, network)
        fine = operator._run(perturbed(network, 0.1, [0]), tile, slice(0, 2), predictors, META)
    assert fine.device == META and fine.shape == (2, 12, 16, 4)


def test_no_tensor_strays_in_time():
    frames, network = weather((2, 8, 13, 17)), load_network(find_checkpoint("modafno"), META)
    frames[0, 3, 3, 3] = np.nan
    hours = np.tile(6.0 * np.arange(-3, 5), (2, 1))
    clips = Clips(
        frames,
        hours,
        np.ones((2, 3)),
        Quantity(family=Family.PRESSURE),
        False,
        np.ones(2),
        np.ones((13, 1)),
        np.ones((1, 17)),
        np.ones((2, 13, 17), "f4"),
    )
    with OneDevice():
        result = network(first_guess(clips, META))
    assert result.device == META and result.shape == (2, 3, 13, 17)


def test_batches_shrink_when_memory_runs_out():
    def run(part, room):
        if part.stop - part.start > room:
            raise torch.OutOfMemoryError
        return list(range(part.start, part.stop))

    assert in_batches(7, 1, torch.device("cpu"), lambda part: run(part, 3)) == [[0, 1, 2], [3, 4, 5], [6]]
    with pytest.raises(RunError, match="too little memory"):
        in_batches(7, 1, torch.device("cpu"), lambda part: run(part, 0))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize(("refine", "amount"), [(climdown.downscale, 4), (climdown.interpolate, "1h")])
def test_cuda_agrees_with_the_cpu(refine, amount):
    on_cpu, on_gpu = (refine(dataset(), amount, device=device).tas.values for device in ("cpu", "cuda"))
    np.testing.assert_allclose(on_gpu, on_cpu, atol=0.05)
