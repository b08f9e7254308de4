import numpy as np
import pytest
import torch

from climdown.errors import InputError
from climdown.io.checkpoints import find_checkpoint, save_checkpoint
from climdown.io.networks import build_network, load_network, load_weights

DAMAGE = {
    "lacks the tensor": lambda tensors, name: tensors.pop(name),
    "has the shape": lambda tensors, name: tensors.update({name: tensors[name][:, :-1]}),
    "not finite": lambda tensors, name: tensors.update({name: tensors[name] * np.nan}),
    "no place for": lambda tensors, name: tensors.update({f"{name}2": tensors[name]}),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_checkpoint_that_is_not_its_own_network_is_refused(tmp_path, cause):
    whole = find_checkpoint("dfno")
    tensors = whole.tensors()
    DAMAGE[cause](tensors, max(name for name in tensors if name.endswith("stem.weight")))
    save_checkpoint(tmp_path / "bad.safetensors", whole.header, tensors)
    bad = find_checkpoint(tmp_path / "bad.safetensors")
    with pytest.raises(InputError, match=cause):
        load_network(bad, torch.device("cpu"))
    with pytest.raises(InputError, match=cause):  # as the start of a training
        load_weights(build_network(whole.header.architecture, whole.header.config), bad)
