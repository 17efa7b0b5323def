"""Matching tracks to the truth in one clip, as TrackEval does for HOTA, CLEAR MOT and the identity measures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

THRESHOLDS = np.arange(0.05, 0.99, 0.05)
MIN_OVERLAP = 0.5

_TINY = np.finfo(float).eps
_KEEPING_A_TRACK = 1000


class MatchedFrame(NamedTuple):
    """Tracks are numbered from 0 on each side."""

    truths: np.ndarray
    found: np.ndarray
    overlaps: np.ndarray


def _lengths(frames: Sequence[MatchedFrame]) -> tuple[np.ndarray, np.ndarray]:
    """Of the true tracks as a column, and of the found ones as a row."""
    truths, found = (np.bincount(np.concatenate([[], *(one[side] for one in frames)]).astype(int)) for side in (0, 1))
    return truths[:, None], found[None]


def higher_order(frames: Sequence[MatchedFrame]) -> tuple[np.ndarray, np.ndarray]:
    """At each threshold: the number of matches, and the sum of their association scores (Luiten et al., 2021)."""
    both = np.add(*_lengths(frames))
    shared, matches = np.zeros(both.shape), np.zeros((len(THRESHOLDS), *both.shape))
    for truths, found, overlaps in frames:
        rivals = overlaps.sum(0) + overlaps.sum(1, keepdims=True) - overlaps
        shared[np.ix_(truths, found)] += np.divide(overlaps, rivals, out=np.zeros_like(rivals), where=rivals > _TINY)
    alignment = shared / (both - shared)
    for truths, found, overlaps in frames:
        rows, columns = linear_sum_assignment(-alignment[np.ix_(truths, found)] * overlaps)
        matches[:, truths[rows], found[columns]] += overlaps[rows, columns] >= THRESHOLDS[:, None] - _TINY
    return matches.sum((1, 2)), (matches**2 / np.maximum(1, both - matches)).sum((1, 2))


def clear_errors(frames: Sequence[MatchedFrame]) -> int:
    """Misses, false boxes and switches of identity (Bernardin and Stiefelhagen, 2008)."""
    ever, just_now = np.full((2, len(_lengths(frames)[0])), -1)
    errors = 0
    for truths, found, overlaps in frames:
        errors += len(truths) + len(found)
        if overlaps.size:
            scores = overlaps + _KEEPING_A_TRACK * (just_now[truths, None] == found)
            scores[overlaps < MIN_OVERLAP - _TINY] = 0
            rows, columns = linear_sum_assignment(-scores)
            real = scores[rows, columns] > _TINY
            truths, found = truths[rows[real]], found[columns[real]]
            errors += int(((ever[truths] >= 0) & (ever[truths] != found)).sum()) - 2 * len(truths)
            just_now[:] = -1
            ever[truths] = just_now[truths] = found
    return errors


def identified(frames: Sequence[MatchedFrame]) -> int:
    """The most boxes that one pairing of whole tracks explains (Ristani et al., 2016)."""
    together = np.zeros(np.add(*_lengths(frames)).shape, int)
    for truths, found, overlaps in frames:
        together[np.ix_(truths, found)] += overlaps >= MIN_OVERLAP
    return int(together[linear_sum_assignment(-together)].sum())
