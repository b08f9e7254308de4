"""ModAFNO against the published forward pass, written out again in NumPy, mode by mode."""

import numpy as np
import pytest
import torch
from scipy.special import erf

from climdown.models.modafno import ModAFNO


def gelu(x):
    return x * (1 + erf(x / 2**0.5)) / 2


def reference(w, x, time, groups, fraction, mode):
    def linear(name, v):
        return v @ w[f"{name}.weight"].T + w[f"{name}.bias"]

    def norm(name, v):
        return (v - v.mean(-1, keepdims=True)) / np.sqrt(v.var(-1, keepdims=True) + 1e-6) * w[f"{name}.weight"] + w[
            f"{name}.bias"
        ]

    def runs(name, count):
        return np.split(linear(f"{name}.scale_shift.net.2", gelu(linear(f"{name}.scale_shift.net.0", e))), count)

    angles = np.pi * np.arange(1, 5) * time
    e = gelu(linear("mod_embed_net.mlp.0", np.r_[np.cos(angles), np.sin(angles)]))
    h, k = x.shape[1] // 2, x.shape[2] // 2
    z = (
        np.einsum("chpwq,dcpq->hwd", x.reshape(-1, h, 2, k, 2), w["patch_embed.proj.weight"])
        + w["patch_embed.proj.bias"]
    )
    z = z + w["pos_embed"].reshape(h, k, -1) + linear("mod_additive_proj", e)
    for block in ("blocks.0", "blocks.1"):
        n = norm(f"{block}.norm1", z)
        spectrum = np.fft.rfft2(n, axes=(0, 1), norm="ortho")
        w1, w2, b1, b2 = (
            w[f"{block}.filter.{p}"][0] + 1j * w[f"{block}.filter.{p}"][1] for p in ("w1", "w2", "b1", "b2")
        )
        middle, filtered = min(h, k) // 2 + 1, np.zeros_like(spectrum)
        kept = int(middle * fraction)
        for row, column in np.ndindex(spectrum.shape[:2]):
            if middle - kept <= row < middle + kept and column < kept:
                u = (np.einsum("gi,gio->go", spectrum[row, column].reshape(groups, -1), w1) + b1).ravel()
                if mode == "complex":
                    a, b, c, d = runs(f"{block}.filter", 4)
                    v = u * (1 + a + 1j * (1 + b)) + c + 1j * d
                else:
                    s, r = runs(f"{block}.filter", 2)
                    v = u.real * (1 + s) + r + 1j * (u.imag * (1 + s) + r)
                y = (
                    np.einsum("gi,gio->go", (v.real.clip(0) + 1j * v.imag.clip(0)).reshape(groups, -1), w2) + b2
                ).ravel()
                filtered[row, column] = sum(
                    i * np.sign(p) * (abs(p) - 0.01).clip(0) for i, p in ((1, y.real), (1j, y.imag))
                )
        z = z + n + np.fft.irfft2(filtered, (h, k), (0, 1), "ortho")
        s, r = runs(f"{block}.mlp", 2)
        z = z + linear(f"{block}.mlp.fc2", gelu(linear(f"{block}.mlp.fc1", norm(f"{block}.norm2", z)) * (1 + s) + r))
    return (z @ w["head.weight"].T).reshape(h, k, 2, 2, -1).transpose(4, 0, 2, 1, 3).reshape(-1, 2 * h, 2 * k)


@pytest.mark.parametrize(
    ("shape", "groups", "fraction", "mode"),
    [
        ((8, 20), 1, 1.0, "complex"),
        ((20, 12), 2, 0.6, "real"),
        ((16, 16), 1, 1.0, "complex"),
        ((18, 28), 2, 0.8, "complex"),
    ],
)
def test_forward_pass(shape, groups, fraction, mode):
    torch.manual_seed(0)
    network = ModAFNO(
        shape, 5, 3, (2, 2), 8, 8, 2, groups, 2.0, 0.01, fraction, scale_shift_mode=mode, embed_model={"dim": 8}
    )
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    x = torch.randn(1, 5, *shape)
    weights = {name: tensor.double().numpy() for name, tensor in network.state_dict().items()}
    expected = reference(weights, x[0].double().numpy(), 0.3, groups, fraction, mode)
    np.testing.assert_allclose(network(x, torch.tensor([0.3]))[0].detach(), expected, atol=2e-4)


def test_the_published_size():
    with torch.device("meta"):
        state = ModAFNO((720, 1440)).state_dict()
    assert len(state) == 249
    assert sum(tensor.numel() for tensor in state.values()) - 32 == 262_356_032  # less the buffer of frequencies
