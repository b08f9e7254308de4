"""From a checkpoint to a network on a device, once in each process."""

from __future__ import annotations

import copy
import re
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from climdown.errors import InputError
from climdown.io.checkpoints import Checkpoint
from climdown.models.architectures import find_architecture
from climdown.models.devices import settle
from climdown.models.layers import ResidualBlock

_loaded: dict[tuple[str, torch.device], Any] = {}
_loading = threading.Lock()


def build_network(architecture: str, config: Mapping[str, Any]) -> Any:
    """An untrained network of that architecture, from its constructor's arguments."""
    build = find_architecture(architecture).build
    try:
        return build(**config)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot build a {architecture} network from its settings: {error}") from None


def load_network(checkpoint: Checkpoint, device: torch.device) -> Any:
    """The checkpoint's network, ready for inference and shared by all threads."""
    with _loading, torch.inference_mode(False):
        if (checkpoint.checksum, device) not in _loaded:
            network = build_network(checkpoint.header.architecture, checkpoint.header.config)
            _copy_weights(network, checkpoint, _whole_weights(checkpoint, network))
            network = network.to(device).eval().requires_grad_(False)
            settle(device)
            _loaded[checkpoint.checksum, device] = network
        return _loaded[checkpoint.checksum, device]


def load_weights(network: nn.Module, checkpoint: Checkpoint, afresh: tuple[str, ...] = ()) -> None:
    """Copy the weights in. Channels that the checkpoint lacks start at zero, and specialists as the general layers.

    Weights whose names begin with one of `afresh` are left as they are. Narrower residual blocks keep the strongest
    of their hidden channels.
    """
    with torch.random.fork_rng(devices=[]):
        own = build_network(checkpoint.header.architecture, checkpoint.header.config)
    _copy_weights(network, checkpoint, _pruned(_whole_weights(checkpoint, own), network), afresh)


def _pruned(stored: dict[str, np.ndarray], network: nn.Module) -> dict[str, np.ndarray]:
    """A hidden channel's strength is the norm of the weights into it times that of those out of it."""
    for name, block in network.named_modules():
        keys = [f"{name}.{key}" for key in ("first.weight", "first.bias", "second.weight")]
        if isinstance(block, ResidualBlock) and keys[0] in stored:
            first, bias, second = (stored[key] for key in keys)
            strength = (first**2).sum((1, 2, 3)) * (second**2).sum((0, 2, 3))
            kept = np.sort(np.argsort(-strength)[: block.first.out_channels])
            stored = stored | dict(zip(keys, (first[kept], bias[kept], second[:, kept]), strict=True))
    return stored


def _whole_weights(checkpoint: Checkpoint, network: nn.Module) -> dict[str, np.ndarray]:
    """The checkpoint's tensors, if they are just those of the network that its own settings describe."""
    stored, expected = checkpoint.tensors(), network.state_dict()
    faults = [f"it lacks the tensor {name}" for name in expected if name not in stored]
    for name, weights in stored.items():
        if name not in expected:  # names with a slash are data that are kept beside the weights
            faults += [f"its network has no place for the tensor {name}"] * ("/" not in name)
        elif weights.shape != (shape := tuple(expected[name].shape)):
            faults.append(f"its tensor {name} has the shape {weights.shape}, not {shape}")
        elif not np.isfinite(weights).all():
            faults.append(f"its tensor {name} is not finite")
    if faults:
        more = f", and {len(faults) - 1} more do not fit" if faults[1:] else ""
        raise InputError(f"{checkpoint.path} is damaged: {faults[0]}{more}; copy or train it again")
    return stored


def _copy_weights(
    network: nn.Module, checkpoint: Checkpoint, stored: Mapping[str, np.ndarray], afresh: tuple[str, ...] = ()
) -> None:
    for name, tensor in network.state_dict().items():
        if name.startswith(afresh):
            continue
        weights = stored.get(name, stored.get(re.sub(r"specialists\.[^.]+\.", "", name)))
        if (
            weights is None
            or weights.ndim != tensor.ndim
            or any(a > b for a, b in zip(weights.shape, tensor.shape, strict=True))
        ):
            raise InputError(
                f"{checkpoint.path} does not fit its network at {name}; to change the network's size use --init none"
            )
        tensor.zero_()[tuple(slice(size) for size in weights.shape)] = torch.from_numpy(weights)


def perturbed(network: nn.Module, noise: float, seed: Sequence[int]) -> Any:
    """A copy with Gaussian noise on each layer's weights: `noise` times their standard deviation (Hammoud et al.)."""
    member = copy.deepcopy(network)
    perturb(member, noise, np.random.default_rng(seed))
    return member


@torch.no_grad()
def perturb(network: nn.Module, noise: float, rng: np.random.Generator) -> None:
    """As `perturbed`, in place."""
    for parameter in network.parameters():
        if parameter.ndim > 1:
            draw = torch.from_numpy(rng.standard_normal(parameter.shape, "f4")).to(parameter.device)
            parameter.add_(draw * (noise * parameter.std()))
