"""Muon for weight matrices and convolution kernels, Adam for the rest.

Muon steps along the orthogonalised momentum. torch's own takes matrices only, and no kernels.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

_MOMENTUM, _SECOND_MOMENT, _DECAY = 0.95, 0.99, 0.02
_ADAM_NAMES = ("head", "family", "modes")


class Optimiser:
    """Its whole `state` is a flat dict of tensors, so that it can be stored without pickle."""

    def __init__(self, network: nn.Module, muon: bool = True) -> None:
        self.parameters, self.muon = dict(network.named_parameters()), muon
        self.state = {f"{moment}.{name}": torch.zeros_like(p) for name, p in self.parameters.items() for moment in "mv"}

    @torch.no_grad()
    def step(self, rate: float, count: int) -> None:
        """`count` is the number of this step, from 1."""
        for name, parameter in self.parameters.items():
            gradient, parameter.grad = parameter.grad, None
            if gradient is None:
                continue
            momentum = self.state[f"m.{name}"].lerp_(gradient, 1 - _MOMENTUM)
            ahead = gradient.lerp(momentum, _MOMENTUM)
            if (
                self.muon
                and parameter.ndim >= 2
                and min(len(parameter), parameter[0].numel()) >= 8
                and not any(n in name for n in _ADAM_NAMES)
            ):
                matrix = _orthogonalise(ahead.flatten(1))
                parameter.mul_(1 - rate * _DECAY).sub_(
                    matrix.view(parameter.shape), alpha=rate * 0.2 * max(matrix.shape) ** 0.5
                )
            else:
                variance = self.state[f"v.{name}"].lerp_(gradient * gradient, 1 - _SECOND_MOMENT)
                parameter.addcdiv_(ahead, (variance / (1 - _SECOND_MOMENT**count)).sqrt() + 1e-8, value=-rate / 2)


def _orthogonalise(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring every singular value near 1."""
    x = matrix.T if len(matrix) > matrix.shape[1] else matrix
    x = x / (x.norm() + 1e-12)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return (x.T if len(matrix) > matrix.shape[1] else x).contiguous()
