"""Filling an output whose steps can only be worked out one after another."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from climdown.arrays import Region
from climdown.engine.plan import Block, Producer, leading_chunks

Frames = Iterator[Mapping[str, np.ndarray]]
CHUNK_CELLS = 1 << 21
_KEPT = 4  # chunks that wait for threads which were overtaken


def sequential(names: Sequence[str], shape: Sequence[int], run: Callable[[Region], Frames], together: int) -> Producer:
    """Variables of that shape: time, further dimensions, rows and columns.

    `run` is picklable and yields every step, from the first on, of a region of the further dimensions, which has
    at most `together` fields.
    """
    layers = leading_chunks(shape[1:-2], together)
    length = min(max(CHUNK_CELLS // math.prod((len(names), *layers, *shape[-2:])), 1), shape[0])
    return Producer(tuple(names), (length, *layers, *shape[-2:]), _Sequential(run, length, shape[0]))


@dataclass
class _Run:
    lock: threading.Lock = field(default_factory=threading.Lock)
    frames: Frames | None = None
    position: int = 0
    ready: dict[int, Block] = field(default_factory=dict)


@dataclass
class _Sequential:
    """Goes on from the last chunk where it can, and else begins again, so chunks may be asked for in any order."""

    run: Callable[[Region], Frames]
    length: int
    steps: int
    _runs: dict[tuple[int, ...], _Run] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runs": {}}

    def __call__(self, region: Region) -> Block:
        layers, first = region[1:-2], region[0].start
        own = self._runs.setdefault(tuple(part.start for part in layers), _Run())
        with own.lock:
            while first not in own.ready:
                if own.frames is None or own.position > first:
                    own.frames, own.position = self.run(layers), 0
                frames, own.frames = own.frames, None  # if it raises, the next caller begins again and raises too
                made = list(islice(frames, min(self.length, self.steps - own.position)))
                own.ready = dict(list(own.ready.items())[-_KEPT:])
                own.ready[own.position] = Block({name: np.stack([frame[name] for frame in made]) for name in made[0]})
                own.position += self.length
                own.frames = frames if own.position < self.steps else None
            return own.ready.pop(first)
