"""Tell from χ² when a run has lost track of the observations, by Page's cumulative sum test.

The test weighs "the innovations have the variance that the run expects" against "they have
``VARIANCE_RATIO`` times that". The two are equally likely at a χ² of 2.01 per observation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchda.solvers.ensemble.screening import REJECTED_CHI2

VARIANCE_RATIO = 5.0
#: The log-likelihood ratio at which the track counts as lost.
THRESHOLD = 30.0
#: The fall of the sum from there, odds of 1,000 to 1, at which the latest times count as sound.
RECOVERY = 7.0
#: The fewest times, and windows, that can reach it. So no single outlier does, however large.
MIN_TIMES, MIN_WINDOWS = 10, 3
#: Above this χ² per observation, half of a record that is too short for those is enough.
GROSS = 50.0
#: Losses from which a run recovered go unreported up to this share of the times, and this length.
MAX_SHARE, MAX_LENGTH = 0.2, 50


def lost_times(chi2: Tensor, counts: Tensor, rejected: Tensor | None, shift: int) -> Tensor:
    """Return whether the track is lost at each time, ``(members, K)``.

    Of the ``counts`` observations of a time, ``rejected`` were left out, and ``chi2`` is the mean
    over the others. One analysis takes in ``shift`` times.
    """
    if not chi2.shape[1]:
        return torch.zeros_like(chi2, dtype=torch.bool)
    mean, total = chi2.detach().double(), counts.double()
    left_out = torch.zeros_like(total) if rejected is None else rejected.double()
    kept = (total - left_out).where(~mean.isnan(), 0)
    summed = mean.nan_to_num(0, 1e30) * kept + REJECTED_CHI2 * left_out
    ratio = (summed * (1 - 1 / VARIANCE_RATIO) - (kept + left_out) * math.log(VARIANCE_RATIO)) / 2
    # No time counts for more than its share of the threshold.
    needed = max(MIN_TIMES, MIN_WINDOWS * shift)
    fewer = min(needed, max(chi2.shape[1] // 2, 3, 2 * shift))
    limit = THRESHOLD * (1 + 1e-9) / torch.full_like(ratio, needed).masked_fill(mean > GROSS, fewer)
    evidence = ratio.clamp(-limit, limit).cpu().numpy()

    lost, sums = np.zeros(evidence.shape, bool), evidence.cumsum(1)
    rise = sums - np.minimum.accumulate(sums, 1).clip(max=0)
    for member in np.flatnonzero(rise.max(1) >= THRESHOLD):
        lost[member] = _reported(evidence[member].tolist())
    return torch.from_numpy(lost).to(chi2.device)


def _episodes(evidence: Sequence[float]) -> tuple[list[range], bool]:
    """Return the runs of lost times, and whether the last is open.

    In each, the sum goes from 0 to the threshold. It is open until the sum is back at 0.
    """
    found, total, start, peak = [], 0.0, 0, None
    for time, amount in enumerate(evidence):
        total = min(total + amount, THRESHOLD)
        if total == THRESHOLD:
            peak = time
        elif total <= 0:
            if peak is not None:
                found.append(range(start, peak + 1))
            total, start, peak = 0.0, time + 1, None
    if peak is None:
        return found, False
    recovering = total <= THRESHOLD - RECOVERY
    found.append(range(start, peak + 1 if recovering else len(evidence)))
    return found, True


def _reported(evidence: Sequence[float]) -> np.ndarray:
    """Mark one member's episodes, unless all are short and over, as after a poor first guess."""
    episodes, is_open = _episodes(evidence)
    lost = np.zeros(len(evidence), bool)
    for episode in episodes:
        lost[episode.start : episode.stop] = True
    lasting = is_open or lost.mean() > MAX_SHARE or any(len(e) > MAX_LENGTH for e in episodes)
    return lost & lasting
