import pytest
import torch

from climdown.models import relief
from climdown.models.guides import WHOLE, Guides
from climdown.models.relief import FORMS, Relief
from tests.samples import weather

FACTOR = (3, 4)


def guides(core=WHOLE):
    torch.manual_seed(0)
    height, land = (torch.tensor(weather((36, 56), seed, 1.5), dtype=torch.float32) for seed in (1, 2))
    with torch.no_grad():
        return Guides.of(torch.stack([1 + height / 3, (3 * land).sigmoid()])[None], FACTOR, core, True, Relief())


def test_forms_do_not_depend_on_the_bands_or_the_core(monkeypatch):
    whole, core = guides().forms[:, -FORMS:], (slice(2, 9), slice(3, 11))
    monkeypatch.setattr(relief, "_BAND", 400)
    assert whole.std((2, 3, 4)).min() > 0.01
    torch.testing.assert_close(guides(core).forms[:, -FORMS:], whole[:, :, core[0], core[1]], rtol=0, atol=1e-5)


def test_forms_leave_each_cells_mean_alone():
    assert guides().forms[:, -FORMS:].mean(-1).abs().max() < 5e-3


@pytest.mark.parametrize("batch", [1, 3])
def test_combining_is_a_weighted_sum_of_the_forms(batch):
    known = guides()
    sizes = torch.randn(batch, *known.forms.shape[1:-1])
    torch.testing.assert_close(known.combine(sizes), (sizes[..., None] * known.forms).sum(1), rtol=0, atol=1e-4)
