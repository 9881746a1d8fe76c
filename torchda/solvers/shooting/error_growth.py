"""How fast the recursion amplifies errors along the first guess, in the memory of a few states.

``Shooting`` chooses the number of segments from it, and uses it to tell why a member failed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchda.core.tensors import finite_rows, fixed_noise, take
from torchda.solvers.shooting.recursion import Recursion, single_step
from torchda.solvers.shooting.segments import Units, rms

#: The relative size of the perturbation that is followed.
_PERTURBATION = 1e-6
#: A step that amplifies by more than this is tested for an inverse, whose error must be small.
_SUSPECT_GAIN, _INVERSE_TOLERANCE = 1e8, 1e-6


class ErrorGrowth(NamedTuple):
    """What a run along the first guess shows. Each field is ``(members,)``."""

    growth: Tensor  #: G, where the recursion amplifies errors by e^G over the window
    finite: Tensor  #: whether the first guess and its cost are
    singular: Tensor  #: a step that cannot be inverted, or -1


def estimate_error_growth(recursion: Recursion) -> ErrorGrowth:
    """Follow a perturbation of (y, w) through the recursion, and sum the logs of its growth.

    That counts all three causes: diffusion run backward, chaos, and Q acting on the misfits.
    """
    states = recursion.first_guess()
    y = next(states)[:, None]
    members = torch.arange(len(y), device=y.device)
    scales = Units(recursion, y)
    change = fixed_noise(y[:1].expand(1, 2, -1))[:, None] * _PERTURBATION
    growth, finite = y.new_zeros(len(y)), finite_rows(y)
    # The step with the largest gain so far, that gain, and the state before it.
    singular = torch.full_like(members, -1)
    worst, suspect = torch.full_like(growth, _SUSPECT_GAIN), y
    for step, following in enumerate(states):
        zero = y.new_zeros(()).expand_as(y)
        units = scales.of(torch.stack([y, zero], 2), members)
        change = change * units
        change = _advanced(recursion, y + change[:, :, 0], change[:, :, 1], step)
        change -= _advanced(recursion, y, zero, step)
        gain = rms(change.div_(units).flatten(1)) / _PERTURBATION
        change /= gain[:, None, None, None]
        growth += gain.log()
        gain = gain.nan_to_num(torch.inf, torch.inf)
        worse = gain > worst
        singular, worst = singular.masked_fill(worse, step), gain.maximum(worst)
        suspect = y.where(worse[:, None, None], suspect)
        _, cost = recursion.observe(following[:, None], zero, single_step(step + 1), None)
        if step == 0:
            cost = cost + recursion.observe(y, zero, single_step(0), None)[1]
        finite &= finite_rows(following) & (torch.zeros_like(growth) + cost).isfinite()
        y = following[:, None]
    singular.masked_fill_(~finite, -1)
    for step in singular[singular >= 0].unique().tolist():
        rows = (singular == step).nonzero()[:, 0]
        error, _ = _inverse_error(recursion, suspect[rows], step, rows)
        singular[rows[error < _INVERSE_TOLERANCE]] = -1
    return ErrorGrowth(growth, finite, singular)


def _advanced(recursion: Recursion, y: Tensor, w: Tensor, step: int) -> Tensor:
    """Return y and w one step on, stacked like the unknowns: ``(members, 1, 2, d)``."""
    next_y, next_w, _ = recursion.advance(y, w, single_step(step), None)
    return torch.stack([next_y, next_w], 2)


def _inverse_error(
    recursion: Recursion, y: Tensor, step: int, members: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return how far the transposed solve is from undoing Aᵀ, and where the step is finite."""
    point = recursion.point(y, [step], members)
    scale = take(recursion.scale, members)[:, : recursion.n]
    v = fixed_noise(point.x[:1]) / scale
    w = recursion.model.linearize(point).pull(v)[:, : recursion.n]
    value, solved = recursion.inverse(point, w, scale)
    return rms((solved - v) * scale), finite_rows(value) & finite_rows(w)


def require_inverse(recursion: Recursion) -> None:
    """Raise unless the first step can be inverted, for some member."""
    error, finite = _inverse_error(recursion, next(recursion.first_guess())[:, None], 0, None)
    error = error[finite]
    if len(error) == 0 or (error < _INVERSE_TOLERANCE).any():
        return
    if recursion.inverse.own is None or not error.isfinite().any():
        raise not_invertible(0)
    raise ValueError(
        "model.solve_transposed(x, w) must return the v with Aᵀ v = w, for the Jacobian A of the "
        f"step at x, but its relative error is {error.nan_to_num(torch.inf).min():.1e}"
    )


def not_invertible(step: int) -> ValueError:
    """Return the error for a step that no member can invert."""
    return ValueError(
        f"Shooting needs an invertible model, but the Jacobian of step {step} cannot be inverted "
        "along the first guess. Use GaussNewton(step=ConjugateGradient()), which needs no inverse"
    )
