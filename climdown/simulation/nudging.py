"""Continuous data assimilation: pulling the convection solver towards coarse observations."""

from __future__ import annotations

import torch.nn.functional as F
from torch import Tensor

from climdown.simulation.convection import Convection


def nudging_force(flow: Convection, observed: Tensor, strength: float) -> Tensor:
    """`observed` is (batch, 3, coarse rows, coarse columns): cell means of u, v and T now, NaN where there is none.

    The force is held until the next observation (Foias, Mondaini and Titi 2016). The true flow then feels none at
    all, whereas observations that were interpolated in time would put a floor under the error.
    """
    own = flow.centred()
    factor = own.shape[-1] // observed.shape[-1]
    misfit = (observed - F.avg_pool2d(own, factor)).nan_to_num(0.0)
    return strength * misfit.repeat_interleave(factor, -1).repeat_interleave(factor, -2)
