"""Report that a cycled run has lost track: in its status, and in a warning with the remedy."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from torchda.cycling.envar import EnVar
from torchda.cycling.windows import Windows
from torchda.solvers.ensemble.methods import EnsembleMethod
from torchda.solvers.status import Status, expected_ends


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
