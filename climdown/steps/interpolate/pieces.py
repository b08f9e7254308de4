"""Spans of time that lie within one input interval and one output step, and their way into the output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from climdown.variables.quantity import Kind, Timing


@dataclass(frozen=True)
class Pieces:
    """Spans of time, in order, each within one input interval (its `parent`) and crossing no output edge."""

    starts: np.ndarray
    ends: np.ndarray
    parents: np.ndarray

    @classmethod
    def of(cls, intervals: np.ndarray, edges: np.ndarray, first: int) -> Pieces:
        """All of `intervals`, cut at the `edges` that fall within them. They are numbered from `first`."""
        cuts = np.union1d(intervals, edges[(edges > intervals[0, 0]) & (edges < intervals[-1, 1])])
        middles = (cuts[1:] + cuts[:-1]) / 2
        parents = np.searchsorted(intervals[:, 0], middles) - 1
        inside = middles < intervals[parents, 1]
        return cls(cuts[:-1][inside], cuts[1:][inside], parents[inside] + first)

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.ends - self.starts)

    def by_parent(self) -> list[tuple[int, slice]]:
        parents, firsts = np.unique(self.parents, return_index=True)
        return [
            (int(p), slice(a, b)) for p, a, b in zip(parents, firsts, np.r_[firsts[1:], len(self.parents)], strict=True)
        ]


def gather(values: np.ndarray, pieces: Pieces, edges: np.ndarray, timing: Timing, kind: Kind) -> np.ndarray:
    """The pieces' values over the intervals between `edges`; missing where they do not fill one."""
    firsts, lasts = np.searchsorted(pieces.starts, edges[:-1]), np.searchsorted(pieces.starts, edges[1:])
    covered = np.r_[0, pieces.lengths.cumsum()]
    (full,) = np.nonzero((lasts > firsts) & (covered[lasts] - covered[firsts] >= np.diff(edges) - 1))
    firsts, lasts = firsts[full], lasts[full]
    if kind in (Kind.CATEGORY, Kind.DIRECTION):
        found = values[[first + pieces.lengths[first:last].argmax() for first, last in zip(firsts, lasts, strict=True)]]
    else:
        found = over_runs(values, pieces.lengths, firsts, lasts, timing)
    if timing is Timing.SUM:
        found = found * (covered[lasts] - covered[firsts]).reshape(-1, *[1] * (values.ndim - 1))
    if len(full) == len(edges) - 1:
        return found
    result = np.full((len(edges) - 1, *values.shape[1:]), np.nan)
    result[full] = found
    return result


def over_runs(
    values: np.ndarray, lengths: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, timing: Timing
) -> np.ndarray:
    """For each run `values[first:last]`, its extreme, or else its mean weighted by `lengths`, in float64."""
    counts = lasts - firsts
    if (counts == 1).all():
        return np.asarray(values[firsts], "f8")
    result = np.empty((len(firsts), *values.shape[1:]))
    for count in np.unique(counts):
        index = firsts[counts == count, None] + np.arange(count)
        if timing in (Timing.MAXIMUM, Timing.MINIMUM):
            result[counts == count] = values[index].max(1) if timing is Timing.MAXIMUM else values[index].min(1)
        else:
            shares = lengths[index] / lengths[index].sum(1, keepdims=True)
            result[counts == count] = np.einsum("rp,rp...->r...", shares, values[index])
    return result
