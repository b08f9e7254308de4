"""The sizes that all parts of a network agree on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

Size = tuple[int, int]


@dataclass(frozen=True)
class Layout:
    """`window` is the rows and columns of coarse cells that the network sees at once, and `factor` the one that it
    is trained at. `periodic` says whether each axis of that window closes on itself.
    """

    window: Sequence[int]
    periodic: Sequence[bool]
    factor: int
    inputs: int = 2  # channels: a field, and where it is known
    outputs: int = 1
    width: int = 32
    blocks: int = 3
    layers: int = 2
    modes: int = 8

    def __post_init__(self) -> None:
        for name in ("factor", "inputs", "outputs", "width", "layers", "modes"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be 1 or more")
