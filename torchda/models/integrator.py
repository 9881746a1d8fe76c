"""Explicit Runge-Kutta steps, and the choice between them and ``rosenbrock``.

The built-in ordinary differential equations, ``Integrator`` and ``Hybrid`` all rest on ``Stepper``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchda.core import calling
from torchda.core.signature import Caller, declared_time, takes_time
from torchda.core.tensors import require_positive
from torchda.core.wrappers import Borrower
from torchda.models import rosenbrock
from torchda.models.substeps import Substeps, as_substeps, in_substeps

#: The tendency at a state, this long after the start of the substep.
Slope = Callable[[Tensor, float], Tensor]


def _euler(f: Slope, x: Tensor, h: float) -> Tensor:
    return x.add(f(x, 0), alpha=h)


def _heun(f: Slope, x: Tensor, h: float) -> Tensor:
    k1 = f(x, 0)
    return x.add(k1 + f(x.add(k1, alpha=h), h), alpha=h / 2)


def _rk4(f: Slope, x: Tensor, h: float) -> Tensor:
    k1 = f(x, 0)
    k2 = f(x.add(k1, alpha=h / 2), h / 2)
    k3 = f(x.add(k2, alpha=h / 2), h / 2)
    k4 = f(x.add(k3, alpha=h), h)
    return x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)


EXPLICIT = {"euler": _euler, "rk2": _heun, "rk4": _rk4}
SCHEMES = (*EXPLICIT, "rosenbrock")


class Stepper(nn.Module):
    """A model that advances ``dt`` by integrating its ``tendency`` in ``substeps`` parts."""

    tendency: Callable[..., Tensor]
    #: Whether the tendency may write to its arguments, and so gets copies of those that are reused.
    _copies_arguments = False

    def __init__(self, dt: float, scheme: str, substeps: Substeps) -> None:
        super().__init__()
        require_positive(dt=dt)
        if str(scheme).lower() not in SCHEMES:
            raise ValueError(f"scheme must be one of {list(SCHEMES)}, but it is {scheme!r}")
        self.dt, self.scheme = float(dt), scheme.lower()
        self.substeps = as_substeps(substeps)

    def wrapped(self) -> tuple[calling.Model, ...]:
        """Return the functions whose signatures say whether this model needs ``t`` and ``u``."""
        return (self.tendency,) if hasattr(self, "tendency") else ()

    @property
    def takes_time(self) -> bool:
        """Whether the model depends on the time, when it is given no inputs."""
        return takes_time(self)

    @takes_time.setter
    def takes_time(self, declared: bool) -> None:
        vars(self)["takes_time"] = declared

    @property
    def integrates(self) -> bool:
        """Whether a step is nothing but the integral of ``tendency``."""
        return type(self).forward is Stepper.forward

    def forward(self, x: Tensor, t: Tensor | float = 0.0, u: Tensor | None = None) -> Tensor:
        """Return the states at ``t + dt``, given those at ``t`` and the inputs during the step."""
        return self._integrate(x, t, u, None)

    def partial_step(
        self, x: Tensor, t: Tensor | float | None, u: Tensor | None, fraction: Tensor
    ) -> Tensor:
        """Return the states at ``t + fraction * dt``, by the same scheme in as many substeps.

        ``fraction`` broadcasts against ``x``. It is one number if the tendency takes the time.
        """
        return self._integrate(x, 0.0 if t is None else t, u, fraction)

    def _rate(self, driven: bool) -> Callable[[Tensor, Any, Tensor | None], Tensor]:
        """Return the tendency as a function of ``x``, ``t`` and ``u``, for all stages of a step."""
        return Caller(self.tendency, driven, declared_time(self))

    def _integrate(
        self, x: Tensor, t: Tensor | float, u: Tensor | None, fraction: Tensor | None
    ) -> Tensor:
        advance = functools.partial(self._advance, x, t, u, fraction)
        return in_substeps(advance, x, self.substeps, self.scheme)

    def _advance(
        self,
        x: Tensor,
        t: Tensor | float,
        u: Tensor | None,
        fraction: Tensor | None,
        count: int,
        division: int,
        scheme: str,
    ) -> Tensor:
        """Take ``count`` substeps of the length ``dt / division``."""
        h = self.dt / division
        tendency = self._rate(u is not None)
        if timed := takes_time(self, driven=u is not None):
            t = torch.as_tensor(t, dtype=x.dtype, device=x.device)
        pace = fraction.reshape(()) if timed and fraction is not None else 1.0
        if scheme == "rosenbrock":

            def rate(state: Tensor, position: Tensor | None) -> Tensor:
                time = t if position is None else t + pace * h * position
                return tendency(state, time, None if u is None else u.clone())

            length = h if fraction is None else h * fraction
            return rosenbrock.integrate(rate, x, length, count, timed)

        def slope(start: float, state: Tensor, later: float) -> Tensor:
            inputs = u
            if self._copies_arguments:  # the state of a later stage is not read again
                state = state if later else state.clone()
                inputs = None if u is None else u.clone()
            rate = tendency(state, t + pace * (start + later) if timed else t, inputs)
            # A shorter step is a whole step of a slower system.
            return rate if fraction is None else fraction * rate

        for i in range(count):
            x = EXPLICIT[scheme](functools.partial(slope, i * h), x, h)
        return x

    def extra_repr(self) -> str:
        return f"dt={self.dt}, scheme={self.scheme!r}, substeps={self.substeps!r}"


class Integrator(Stepper, Borrower):
    """Turn a tendency dx/dt into a model whose step advances ``dt``.

    Args:
        tendency: A module or function of ``x``, and perhaps of the time ``t`` and the inputs
            ``u``. Each stage gets its own time, and the step's row of the inputs.
        dt: The time that one model step advances.
        scheme: ``"euler"``, ``"rk2"`` (Heun's method), ``"rk4"``, or for stiff equations
            ``"rosenbrock"``: Hairer and Wanner's RODAS, which is linearly implicit, L-stable and
            of order 4. It divides a substep further where that misses a fast transient.
        substeps: The number of equal parts that a step is taken in. With ``"auto"``, ``solve``
            doubles it until the answer no longer depends on it.

    Example:
        >>> decay = da.Integrator(lambda x: -x, dt=0.5, scheme="euler")
        >>> da.rollout(decay, [8.0], steps=3).flatten().tolist()
        [8.0, 4.0, 2.0, 1.0]
    """

    _copies_arguments = True

    def __init__(
        self, tendency: calling.Model, dt: float, scheme: str = "rk4", substeps: Substeps = 1
    ) -> None:
        super().__init__(dt, scheme, substeps)
        if not callable(tendency):
            raise TypeError(
                f"tendency must be a module or a function, not {type(tendency).__name__}"
            )
        self.tendency = tendency
        owner = calling.owner(tendency)
        if owner is not None and owner is not tendency:
            self.owner = owner  # so that the parameters behind a bound method are found
