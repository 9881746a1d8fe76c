"""Physics plus a learned correction, as one model that problems take like any other."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor

from torchda.core import calling
from torchda.core.signature import Caller, declared_time, takes_time
from torchda.core.tensors import described
from torchda.core.wrappers import Borrower
from torchda.models.integrator import Stepper

PLACES = ("tendency", "step")


def _integrates(model: calling.Model) -> bool:
    """Whether a model's step is nothing but the integral of its ``tendency``."""
    if isinstance(model, Hybrid):
        return model.on == "tendency"
    return isinstance(model, Stepper) and model.integrates


class Hybrid(Stepper, Borrower):
    """A model whose physics is corrected by another module, usually a network.

    On the tendency it integrates dx/dt = f(x) + c(x), with the ``dt``, scheme and substeps that
    ``physics`` has now. On the step it is x_{k+1} = M(x_k) + c(x_k).

    Args:
        physics: Any model. To be corrected on its tendency f, it must be an ``Integrator`` or a
            built-in model that has one.
        correction: c, a module or function of the state, and perhaps of the time ``t`` and the
            inputs ``u``. It returns the state's shape. Its weights are converted to the state's
            precision in each call.
        on: ``"tendency"`` or ``"step"``. By default the tendency, if ``physics`` has one.
    """

    def __init__(
        self,
        physics: calling.Model,
        correction: calling.Model,
        on: Literal["tendency", "step"] | None = None,
    ) -> None:
        parts = {"physics": physics, "correction": correction}
        for name, part in parts.items():
            if not callable(part):
                raise TypeError(f"{name} must be a module or a function, not {type(part).__name__}")
        if on is not None and on not in PLACES:
            raise ValueError(f"on must be one of {PLACES}, but it is {on!r}")
        if on == "tendency" and not _integrates(physics):
            raise ValueError(
                f'on="tendency" needs physics that integrates a tendency, but it is '
                f'{type(physics).__name__}. Wrap a tendency in Integrator, or use on="step"'
            )
        if isinstance(physics, Stepper):
            super().__init__(calling.time_step(physics), physics.scheme, physics.substeps)
        else:  # nothing is integrated, so the scheme is not used
            super().__init__(calling.time_step(physics), "euler", 1)
        self.on = on or ("tendency" if _integrates(physics) else "step")
        self.physics, self.correction = physics, correction
        for name, part in parts.items():
            if (owner := calling.owner(part)) is not None and owner is not part:
                self.add_module(f"{name}_owner", owner)  # so that its parameters are found

    def wrapped(self) -> tuple[calling.Model, ...]:
        return self.physics, self.correction

    @property
    def integrates(self) -> bool:
        return self.on == "tendency" and type(self).forward is Hybrid.forward

    def partial_step(
        self, x: Tensor, t: Tensor | float | None, u: Tensor | None, fraction: Tensor
    ) -> Tensor:
        with calling.working_like(self.correction, x):
            return super().partial_step(x, t, u, fraction)

    def _corrected(self, physics: calling.Model, driven: bool) -> calling.Model:
        """Return ``physics`` plus the correction, as a function of ``x``, ``t`` and ``u``."""
        first = Caller(physics, driven, declared_time(self.physics))
        second = Caller(self.correction, driven)

        def total(x: Tensor, t: Tensor | float, u: Tensor | None) -> Tensor:
            # Either part may work in place, and the other must not see that.
            known = first(x.clone(), t, u.clone() if u is not None and first.driven else None)
            learned = second(x.clone(), t, u.clone() if u is not None and second.driven else None)
            if not isinstance(learned, Tensor) or learned.shape != known.shape:
                raise ValueError(
                    f"correction must return the shape of the physics, {tuple(known.shape)}, but "
                    f"it returned {described(learned)}"
                )
            return known + learned

        return total

    def _rate(self, driven: bool) -> calling.Model:
        if type(self).tendency is not Hybrid.tendency or "tendency" in vars(self):
            return Caller(self.tendency, driven, takes_time(self, driven))
        return self._corrected(self.physics.tendency, driven)  # type: ignore[attr-defined]

    def tendency(self, x: Tensor, t: Tensor | float = 0.0, u: Tensor | None = None) -> Tensor:
        """Return f(x) + c(x)."""
        if self.on != "tendency":
            raise ValueError("this Hybrid corrects the step, so it has no tendency")
        return self._corrected(self.physics.tendency, u is not None)(x, t, u)  # type: ignore[attr-defined]

    def forward(self, x: Tensor, t: Tensor | float = 0.0, u: Tensor | None = None) -> Tensor:
        """Return the states at ``t + dt``, given those at ``t``."""
        with calling.working_like(self.correction, x):
            if self.on == "tendency":
                return super().forward(x, t, u)
            if takes_time(self, driven=u is not None):
                t = torch.as_tensor(t, dtype=x.dtype, device=x.device)
            return self._corrected(self.physics, u is not None)(x, t, u)

    def extra_repr(self) -> str:
        return f"on={self.on!r}"
