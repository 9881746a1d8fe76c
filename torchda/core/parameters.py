"""Tensors of a user's modules that are named in an argument, and their values as one flat vector.

``estimate=`` and ``parameters=`` both find and pack their tensors through this.
"""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchda.core.calling import cast, lock, owner, slots
from torchda.core.tensors import as_real, per_member


def find_tensors(
    names: Iterable[str], functions: Mapping[str, Any], argument: str, buffers: bool = False
) -> dict[str, Tensor]:
    """Return the parameters, and perhaps ``buffers``, of these names in ``functions``, by role."""
    if not (names := list(names)):
        return {}
    known: dict[str, Tensor] = {}
    for role, function in functions.items():
        if (module := owner(function)) is not None:
            with lock(module):
                held: list[tuple[str, Tensor]] = [*module.named_parameters(remove_duplicate=False)]
                held += module.named_buffers(remove_duplicate=False) if buffers else ()
            known |= {f"{role}.{name}": tensor for name, tensor in held}
    kinds = "parameters and buffers" if buffers else "nn.Parameters"
    found = {name: _find(name, known, argument, kinds) for name in names}
    if len({id(tensor) for tensor in found.values()}) < len(names):
        raise ValueError(f"{argument} names one parameter twice: {names}")
    return found


def _find(name: str, known: Mapping[str, Tensor], argument: str, kinds: str) -> Tensor:
    if not isinstance(name, str):
        raise TypeError(f"{argument} must hold names of parameters, not {type(name).__name__}")
    exact = {full: p for full, p in known.items() if name in (full, full.partition(".")[2])}
    found = exact or {full: p for full, p in known.items() if full.endswith(f".{name}")}
    if len({id(p) for p in found.values()}) > 1:
        raise ValueError(f"{argument} names {name!r}, which is ambiguous: say one of {list(found)}")
    if not found:
        if inside := [full for full in known if f".{name}." in f".{full}"]:
            raise ValueError(
                f"{argument} names {name!r}, which is a module. Name each of its {kinds}: {inside}"
            )
        close = difflib.get_close_matches(name, [full.rpartition(".")[2] for full in known], 1)
        raise ValueError(
            f"{argument} names {name!r}, but the {kinds} of the model and operators are "
            f"{list(known)}" + (f". Did you mean {close[0]!r}?" if close else "")
        )
    return next(iter(found.values()))


def as_values(parameters: Mapping[str, Any] | None, name: str = "parameters") -> dict[str, Tensor]:
    """Return a user's values by name as tensors, all finite."""
    if parameters is not None and not hasattr(parameters, "items"):
        raise TypeError(f"{name} must map names to values, not be {type(parameters).__name__}")
    values = {}
    for key, value in () if parameters is None else parameters.items():
        values[key] = tensor = as_real(value, f"{name}[{key!r}]")
        if not tensor.isfinite().all():
            place = tuple((~tensor.isfinite()).nonzero()[0].tolist())
            raise ValueError(
                f"{name}[{key!r}] must be finite, but it is {float(tensor.detach()[place])}"
                + (f" at the index {place}" if place else "")
            )
    return values


def _require_representable(values: Tensor, dtype: torch.dtype, name: str) -> None:
    if not dtype.is_floating_point and (lost := values.to(dtype) != values).any():
        raise ValueError(
            f"{name} stands for a buffer of {dtype}, which cannot hold {float(values[lost][0])}. "
            "Register the buffer with a floating-point type"
        )


class NamedTensors:
    """Some tensors of modules, laid out one after another in a vector of ``size`` numbers."""

    def __init__(self, named: Mapping[str, Tensor]) -> None:
        self.named = dict(named)
        self.parameters = tuple(self.named.values())
        self.size = sum(p.numel() for p in self.parameters)

    def follow(self, functions: Mapping[str, Any]) -> None:
        """Find again the tensors that their modules have replaced, as ``to`` does with buffers."""
        if not self.named:
            return
        held = {id(store[key]) for f in functions.values() for store, key in slots(f)}
        for name, old in self.named.items():
            if id(old) in held:
                continue
            new = old
            with contextlib.suppress(ValueError):  # a part of a problem may lack an operator
                new = find_tensors([name], functions, "", buffers=True)[name]
            if new.shape != old.shape:
                raise ValueError(
                    f"{name!r} had the shape {tuple(old.shape)} when the problem was made, and now "
                    f"has {tuple(new.shape)}: make the problem again"
                )
            self.named[name] = new
        self.parameters = tuple(self.named.values())

    def current(self, like: Tensor) -> Tensor:
        """Return the modules' present values, ``(1, size)``, in the type of ``like``."""
        values = [cast(p, like).to(like.dtype).reshape(1, -1) for p in self.parameters]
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
            _require_representable(tensor, self.named[key].dtype, label)
            tensor = tensor if tensor.ndim else tensor.expand(shape)
            parts[key] = per_member(
                tensor, label, batch_shape, shape, default.dtype, default.device
            )
        rows = max(map(len, (default, *parts.values())))
        columns = [part.reshape(len(part), -1).expand(rows, -1) for part in parts.values()]
        return torch.cat([default.new_zeros(rows, 0), *columns], 1)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Split ``(..., size)`` into the parameters, by name."""
        parts = theta.split([p.numel() for p in self.parameters], -1) if self.size else ()
        return {
            name: part.reshape((*theta.shape[:-1], *p.shape))
            for (name, p), part in zip(self.named.items(), parts, strict=True)
        }
