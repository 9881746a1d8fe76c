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

from torchda.cycling.envar import EnVar
from torchda.cycling.windows import Windows
from torchda.solvers.ensemble.methods import EnsembleMethod
from torchda.solvers.ensemble.screening import REJECTED_CHI2
from torchda.solvers.status import Status, expected_ends

VARIANCE_RATIO = 5.0
#: The log-likelihood ratio at which the track counts as lost.
THRESHOLD = 30.0
#: The fewest times, and windows, that can reach it. So no single outlier does, however large.
MIN_TIMES, MIN_WINDOWS = 10, 3
#: Losses from which a run recovered go unreported up to this share of the times, and this length.
MAX_SHARE, MAX_LENGTH = 0.2, 50


def lost_times(chi2: Tensor, counts: Tensor, rejected: Tensor | None, shift: int) -> Tensor:
    """Return whether the track is lost at each time, ``(members, K)``.

    Of the ``counts`` observations of a time, ``rejected`` were left out, and ``chi2`` is the mean
    over the others. One analysis takes in ``shift`` times.
    """
    mean, total = chi2.detach().double(), counts.double()
    left_out = torch.zeros_like(total) if rejected is None else rejected.double()
    kept = (total - left_out).where(~mean.isnan(), 0)
    summed = mean.nan_to_num(0, 1e30) * kept + REJECTED_CHI2 * left_out
    ratio = (summed * (1 - 1 / VARIANCE_RATIO) - (kept + left_out) * math.log(VARIANCE_RATIO)) / 2
    limit = THRESHOLD / max(MIN_TIMES, MIN_WINDOWS * shift) * (1 + 1e-9)
    evidence = ratio.clamp(-limit, limit).cpu().numpy()

    lost, sums = np.zeros(evidence.shape, bool), evidence.cumsum(1)
    rise = sums - np.minimum.accumulate(sums, 1).clip(max=0)
    for member in np.flatnonzero(rise.max(1) >= THRESHOLD):
        lost[member] = _reported(evidence[member].tolist())
    return torch.from_numpy(lost).to(chi2.device)


def _episodes(evidence: Sequence[float]) -> list[range]:
    """Return the runs of lost times. The sum goes from 0 to the threshold, and then back to 0."""
    found, total, start, peak = [], 0.0, 0, None
    for time, amount in enumerate(evidence):
        total = min(total + amount, THRESHOLD)
        if total == THRESHOLD:
            peak = time
        elif total <= 0:
            if peak is not None:
                found.append(range(start, peak + 1))
            total, start, peak = 0.0, time + 1, None
    return found if peak is None else [*found, range(start, len(evidence))]


def _reported(evidence: Sequence[float]) -> np.ndarray:
    """Mark one member's episodes, unless all are short and over, as after a poor first guess."""
    lost, episodes = np.zeros(len(evidence), bool), _episodes(evidence)
    for episode in episodes:
        lost[episode.start : episode.stop] = True
    lasting = lost[-1] or lost.mean() > MAX_SHARE or any(len(e) > MAX_LENGTH for e in episodes)
    return lost & lasting


def with_lost_track(status: Tensor, lost: Tensor) -> Tensor:
    """Return ``LOST_TRACK`` where ``lost``, unless the solver's own ``status`` is a failure."""
    sound = torch.isin(status, status.new_tensor(sorted(expected_ends(iterations_limited=True))))
    return status.masked_fill(lost & sound, Status.LOST_TRACK)


def remedy(
    scheme: EnsembleMethod | Windows, reject: float | None, carries_covariance: bool = False
) -> str:
    """Say what may keep this method on track."""
    if isinstance(scheme, Windows) and isinstance(scheme.solver, EnVar):
        first = "Use a lower ensemble_weight, a larger background_cov, or more inflation"
    elif carries_covariance:
        first = "Use a shorter window, or leave out carry_covariance, which is never inflated"
    elif isinstance(scheme, Windows):
        first = "Use a larger background_cov, a shorter window, or an ensemble filter"
    elif scheme.settings().adaptive:
        first = "Use more members, localization, or IEnKS"
    else:
        first = 'Use inflation="adaptive", more members, or localization'
    threshold = "" if reject is None else f" reject={reject:g} may be leaving good data out."
    return f"{first}; for an imperfect model, use a WeakConstraint with enough error.{threshold}"


def lost_track_warning(lost: Tensor, steps: Sequence[int], advice: str) -> str:
    """Say which members of ``(members, K)`` lost track, from when, and what to do."""
    first, count = steps[int(lost.any(0).byte().argmax())], int(lost.any(1).sum())
    return (
        f"{count} of {len(lost)} members had LOST_TRACK: the run lost track of the observations, "
        f"first at step {first:,}, as χ² per observation stayed above 2 (see run.lost_since and "
        f"run.chi2). {advice} Check also that the observations' errors are not understated."
    )
