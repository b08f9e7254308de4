"""ModAFNO as a corrector of a physical first guess, for any variable on any grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.devices import mixed_precision
from climdown.models.modafno import ModAFNO

TERMS = (
    "day",
    "shape of day",
    "phase of day",
    "tide",
    "bend before",
    "bend after",
    "motion",
    "fading",
    "free",
)
STEADY_CHANNELS = 14
CHANGING_CHANNELS = len(TERMS) + 2
_CELLS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Guess:
    """A first guess at some times between two frames: linear interpolation plus a weighted sum of TERMS.

    For instants every term vanishes at both frames, so any weights give those frames back.
    Shapes are (batch, time, rows, columns), with the term or channel before the rows.
    `changing` and `fractions` may be those of one time alone, whose weights then serve all.
    """

    linear: Tensor
    terms: Tensor
    weights: Tensor  # the same at all times, as `steady` is: (batch, term, rows, columns)
    freedom: Tensor  # (batch, rows, columns): 1, falling to 0 where motion alone explains the change
    steady: Tensor
    changing: Tensor
    fractions: Tensor  # (batch, time)
    family: Tensor  # (batch,)
    setting: Tensor  # (batch, 2): whether the frames are means over intervals, and the logarithm of their spacing

    def value(self, change: Tensor | None = None) -> Tensor:
        """(batch, time, rows, columns), with a network's `change` to the weights if there is one."""
        weights = (
            self.weights[:, None] if change is None else change * self.freedom[:, None, None] + self.weights[:, None]
        )
        return self.linear + (weights * self.terms).sum(2)


class Interpolator(nn.Module):
    """Says, for each cell and time, by how much to change the weight of each term.

    It sees only ratios and gives only weights, so f(ax + b) = a f(x) + b, and it cannot learn a climate's values.
    """

    def __init__(
        self, families: Sequence[str], width: int = 48, depth: int = 2, window: int = 8, embedding: int = 16
    ) -> None:
        super().__init__()
        self.families = list(families)
        self.afno = ModAFNO(
            None,
            CHANGING_CHANNELS,
            len(TERMS),
            embed_dim=width,
            mod_dim=embedding,
            depth=depth,
            window=window,
            embed_model={"dim": embedding},
        )
        self.steady = nn.Conv2d(STEADY_CHANNELS, width, 4, 2, 1, bias=False)  # overlapping, so that patches do not show
        self.family = nn.Embedding(len(families), embedding)
        self.setting = nn.Linear(2, embedding, bias=False)
        for parameter in (self.afno.head.weight, self.family.weight):
            nn.init.zeros_(parameter)
        # Real data has whole hours only; an embedding with faster waves would be free to wander between them.
        self.afno.mod_embed_net.sinusoid_embed.get_buffer("freqs").div_(embedding // 4)

    def forward(self, guess: Guess) -> Tensor:
        """The corrected guess, (batch, time, rows, columns)."""
        batch, times, _, rows, columns = guess.changing.shape
        padding = (0, columns % 2, 0, rows % 2)
        with mixed_precision(guess.linear.device):
            tokens = self.afno.encode(F.pad(guess.changing.flatten(0, 1), padding)).unflatten(0, (batch, times))
            tokens = tokens + self.steady(F.pad(guess.steady, padding)).permute(0, 2, 3, 1)[:, None]
            context = (self.family(guess.family) + self.setting(guess.setting)).repeat_interleave(times, 0)
            embeddings = self.afno.mod_embed_net(guess.fractions.flatten()) + context
            # A few frames at a time stay within a processor's cache.
            count = max(_CELLS_AT_ONCE // (rows * columns), 1) if tokens.is_cpu else batch * times
            parts = zip(tokens.flatten(0, 1).split(count), embeddings.split(count), strict=True)
            change = torch.cat([self.afno.decode(*part)[..., :rows, :columns] for part in parts])
        return guess.value(change.unflatten(0, (batch, times)).float() / 4)
