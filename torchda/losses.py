"""Robust losses, which let outliers count for less.

A loss ρ replaces each squared residual r² in the cost. It is applied as the change of residual
r -> r sqrt(ρ(r²) / r²), so the problem stays one of least squares and every solver applies.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchda.core.tensors import require_positive


@dataclass(frozen=True)
class Loss(ABC):
    """Replaces r² by scale² ρ(z), where z = (r / scale)² for a whitened residual r.

    ``scale`` is where outliers begin, in standard deviations: SciPy's ``f_scale``.
    """

    scale: float = 1.0

    def __post_init__(self) -> None:
        require_positive(scale=self.scale)

    @abstractmethod
    def _shape(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return ρ(z) / z and ρ'(z), for z = (r / scale)²."""

    def apply(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the changed residual and its derivative, entry by entry."""
        ratio, slope = self._shape((residual / self.scale).square())
        shrink = ratio.sqrt()
        return residual * shrink, slope / shrink


class Huber(Loss):
    """Quadratic up to ``scale`` and linear beyond: ρ(z) = z if z ≤ 1, else 2 sqrt(z) - 1.

    Example:
        >>> problem = da.LeastSquares(lambda x: x, [0.0], loss=da.Huber())
        >>> problem.cost([3.0]).round(decimals=3).item()
        2.5
    """

    def _shape(self, z: Tensor) -> tuple[Tensor, Tensor]:
        slope = z.clamp(min=1).rsqrt()
        return slope * (2 - slope), slope


class Cauchy(Loss):
    """Logarithmic in the tails: ρ(z) = ln(1 + z)."""

    def _shape(self, z: Tensor) -> tuple[Tensor, Tensor]:
        small = z < 1e-6
        safe = z.where(~small, 1)
        return (safe.log1p() / safe).where(~small, 1 - z / 2 + z * z / 3), 1 / (1 + z)


def as_loss(loss: Loss | str | None) -> Loss | None:
    """Return a ``Loss`` for one or for its name, and ``None`` for plain squares."""
    named = {"linear": None, "huber": Huber(), "cauchy": Cauchy()}
    if isinstance(loss, str) and loss.lower() in named:
        return named[loss.lower()]
    if loss is None or isinstance(loss, Loss):
        return loss
    raise ValueError(f"loss must be Huber(), Cauchy() or one of {list(named)}, but it is {loss!r}")
