"""The parameters that a problem estimates beside the state.

A ``Window`` builds an ``Estimate`` from ``estimate=``. It maps between names and one flat vector.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchda.core.calling import lock, owner
from torchda.core.tensors import as_real, per_member
from torchda.problems.bounds import Bounds, as_ends, ordered

Names = str | Sequence[str] | Mapping[str, Any] | None


class Estimate:
    """Named ``nn.Parameter``s of some modules, laid out in one vector theta of ``size`` numbers."""

    def __init__(self, estimate: Names, functions: Mapping[str, Any]) -> None:
        names = [estimate] if isinstance(estimate, str) else list(estimate or ())
        known: dict[str, nn.Parameter] = {}
        for role, function in functions.items():
            if (module := owner(function)) is not None:
                with lock(module):
                    found = module.named_parameters(remove_duplicate=False)
                    known |= {f"{role}.{name}": parameter for name, parameter in found}
        self.named = {name: _find(name, known) for name in names}
        self.parameters = tuple(self.named.values())
        if len({id(p) for p in self.parameters}) < len(names):
            raise ValueError(f"estimate names one parameter twice: {names}")
        self.size = sum(p.numel() for p in self.parameters)
        given = estimate if isinstance(estimate, Mapping) else {}
        variances = [_variance(given.get(name), name, p) for name, p in self.named.items()]
        #: The prior variance of each entry of theta, or inf.
        self.variance = torch.cat([torch.zeros(0, dtype=torch.float64, device="cpu"), *variances])

    def current(self, like: Tensor) -> Tensor:
        """Return the modules' present values, ``(1, size)``, in the type of ``like``."""
        values = [p.to(like.device, like.dtype).reshape(1, -1) for p in self.parameters]
        return torch.cat([like.new_zeros(1, 0), *values], 1)

    def batch_shapes(self, values: Mapping[str, Any], name: str) -> dict[str, Sequence[int]]:
        """Return the axes that each of these values has before its parameter's own."""
        shapes: dict[str, Sequence[int]] = {}
        for key in (key for key in values if key in self.named):
            shape = as_real(values[key], f"{name}[{key!r}]").shape
            shapes[f"{name}[{key!r}]"] = shape[: max(len(shape) - self.named[key].ndim, 0)]
        return shapes

    def pack(
        self, values: Mapping[str, Any], name: str, batch_shape: Sequence[int], default: Tensor
    ) -> Tensor:
        """Return ``(members or 1, size)`` from values by name, or else from ``default``."""
        unknown = [key for key in values if key not in self.named]
        if unknown:
            raise ValueError(f"{name} names {unknown[0]!r}, but estimate has {list(self.named)}")
        parts = self.unpack(default)
        for key, value in values.items():
            label, shape = f"{name}[{key!r}]", self.named[key].shape
            tensor = as_real(value, label)
            tensor = tensor if tensor.ndim else tensor.expand(shape)
            parts[key] = per_member(
                tensor, label, batch_shape, shape, default.dtype, default.device
            )
        rows = max(map(len, (default, *parts.values())))
        columns = [part.reshape(len(part), -1).expand(rows, -1) for part in parts.values()]
        return torch.cat([default.new_zeros(rows, 0), *columns], 1)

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

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Split ``(..., size)`` into the parameters, by name."""
        parts = theta.split([p.numel() for p in self.parameters], -1) if self.size else ()
        return {
            name: part.reshape((*theta.shape[:-1], *p.shape))
            for (name, p), part in zip(self.named.items(), parts, strict=True)
        }


def _find(name: str, known: Mapping[str, nn.Parameter]) -> nn.Parameter:
    """Look up a full name, such as ``model.rho``, or else an unambiguous ending of one."""
    if not isinstance(name, str):
        raise TypeError(f"estimate must hold names of parameters, not {type(name).__name__}")
    exact = {full: p for full, p in known.items() if name in (full, full.partition(".")[2])}
    found = exact or {full: p for full, p in known.items() if full.endswith(f".{name}")}
    if len({id(p) for p in found.values()}) > 1:
        raise ValueError(f"estimate names {name!r}, which is ambiguous: say one of {list(found)}")
    if not found:
        close = difflib.get_close_matches(name, [full.rpartition(".")[2] for full in known], 1)
        raise ValueError(
            f"estimate names {name!r}, but the nn.Parameters of the model and operators are "
            f"{list(known)}" + (f". Did you mean {close[0]!r}?" if close else "")
        )
    return next(iter(found.values()))


def _variance(value: Any, name: str, parameter: nn.Parameter) -> Tensor:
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
