"""The parameters that a problem estimates beside the state.

A window builds an ``Estimate`` from ``estimate=``. It maps between names and one flat vector.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.parameters import NamedTensors, find_tensors
from torchda.core.tensors import as_real
from torchda.problems.bounds import Bounds, as_ends, ordered

Names = str | Sequence[str] | Mapping[str, Any] | None


class Estimate(NamedTensors):
    """Named ``nn.Parameter``s of some modules, laid out in one vector theta of ``size`` numbers."""

    def __init__(self, estimate: Names, functions: Mapping[str, Any]) -> None:
        names = [estimate] if isinstance(estimate, str) else list(estimate or ())
        super().__init__(find_tensors(names, functions, "estimate"))
        given = estimate if isinstance(estimate, Mapping) else {}
        variances = [_variance(given.get(name), name, p) for name, p in self.named.items()]
        #: The prior variance of each entry of theta, or inf.
        self.variance = torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *variances])

    def among(self, names: Any, functions: Mapping[str, Any], argument: str) -> tuple[str, ...]:
        """Return some of the estimated parameters, as ``estimate`` spells them."""
        if isinstance(names, bool | int | float):
            raise TypeError(f"{argument} must list names of estimate, not be {names!r}")
        listed = [names] if isinstance(names, str) else list(names or ())
        spelled = {id(parameter): name for name, parameter in self.named.items()}
        found = find_tensors(listed, functions, argument)
        if missing := [name for name, tensor in found.items() if id(tensor) not in spelled]:
            raise ValueError(
                f"{argument} names {missing[0]!r}, but estimate has {list(self.named)}: add it"
            )
        return tuple(spelled[id(tensor)] for tensor in found.values())

    def entries(self, names: Sequence[str]) -> Tensor:
        """Return which entries of theta belong to these names, ``(size,)`` on the CPU."""
        entries = torch.zeros_like(self.variance, dtype=torch.bool)
        for name in names:
            self.unpack(entries)[name].fill_(True)
        return entries

    def require_equal(self, shared: Sequence[str], table: Tensor, argument: str) -> None:
        """Raise if the rows of ``table`` differ in a parameter that is ``shared``."""
        for name in shared:
            if ((values := self.unpack(table)[name]) != values[:1]).any():
                raise ValueError(
                    f"{argument}[{name!r}] differs between members, but shared gives {name!r} "
                    "one value for all: pass one, with no batch axes"
                )

    def bounds(self, pairs: Mapping[str, Any], batch_shape: Sequence[int], like: Tensor) -> Bounds:
        """Return the bounds on theta from ``(lower, upper)`` by name."""
        name = "parameter_bounds"
        if not isinstance(pairs, Mapping):
            raise TypeError(f"{name} must map names to (lower, upper), not be {pairs!r}")
        ends = {key: as_ends(pair, f"{name}[{key!r}]") for key, pair in pairs.items()}
        free = like.new_full((1, self.size), torch.inf)
        lower = self.pack({key: pair[0] for key, pair in ends.items()}, name, batch_shape, -free)
        upper = self.pack({key: pair[1] for key, pair in ends.items()}, name, batch_shape, free)
        return ordered(lower.detach(), upper.detach(), name)


def _variance(value: Any, name: str, parameter: Tensor) -> Tensor:
    label = f"the prior variance of {name!r}"
    variance = as_real(torch.inf if value is None else value, label).to("cpu", torch.float64)
    if variance.ndim and variance.shape != parameter.shape:
        raise ValueError(
            f"{label} has shape {tuple(variance.shape)}, but the parameter has "
            f"{tuple(parameter.shape)}"
        )
    if not (variance > 0).all():
        raise ValueError(f"{label} must be positive, but it is {value}")
    return variance.expand(parameter.shape).flatten()
