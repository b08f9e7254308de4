import pytest
import torch

from climdown.models import features as relief
from climdown.models.features import LANDFORMS, Landforms
from climdown.models.predictors import WHOLE, Predictors
from tests.samples import weather

FACTOR = (3, 4)


def predictors(core=WHOLE):
    torch.manual_seed(0)
    height, land = (torch.tensor(weather((36, 56), seed, 1.5), dtype=torch.float32) for seed in (1, 2))
    with torch.no_grad():
        return Predictors.of(torch.stack([1 + height / 3, (3 * land).sigmoid()])[None], FACTOR, core, True, Landforms())


def learned(core=WHOLE):
    return predictors(core).landforms.movedim(-2, 1)[:, -LANDFORMS:]


def test_forms_do_not_depend_on_the_bands_or_the_core(monkeypatch):
    whole, core = learned(), (slice(2, 9), slice(3, 11))
    monkeypatch.setattr(relief, "_BAND", 400)
    assert whole.std((2, 3, 4)).min() > 0.01
    torch.testing.assert_close(learned(core), whole[:, :, core[0], core[1]], rtol=0, atol=1e-5)


def test_forms_leave_each_cells_mean_alone():
    assert learned().mean(-1).abs().max() < 5e-3


@pytest.mark.parametrize("batch", [1, 3])
def test_combining_is_a_weighted_sum_of_the_forms(batch):
    known = predictors()
    landforms = known.landforms.movedim(-2, 1)
    sizes = torch.randn(batch, *landforms.shape[1:-1])
    torch.testing.assert_close(known.combine(sizes), (sizes[..., None] * landforms).sum(1), rtol=0, atol=1e-4)
