"""Rows of a batch must not affect each other: check that, and map a function over them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from torchda.core.tensors import fixed_noise

#: Functions that work along an axis, and how many arguments stand between the tensor and the axis.
_ALONG_AN_AXIS = dict.fromkeys(
    "sum nansum mean nanmean prod max min amax amin median std var logsumexp cumsum cumprod flip "
    "softmax".split(),
    0,
) | dict.fromkeys(("norm", "vector_norm", "roll"), 1)


def _version(tensor: Tensor) -> int:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return 0 if tensor.is_inference() else int(tensor._version)


def _varies(index: Any) -> bool:
    """Whether an index has a number that differs by row."""
    if isinstance(index, tuple):
        return any(map(_varies, index))
    return isinstance(index, Tensor) and not index.ndim and _functorch.is_batchedtensor(index)


class KeptWrites(TorchFunctionMode):
    """Raise where ``vmap`` would drop a write to ``x[:, i]``: a view alone, but a copy under it."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, int]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name == "__getitem__" and _varies(args[1]):
            self._copies[id(result)] = result, _version(result)
        elif name == "__setitem__" and _varies(args[1]):  # x[:, i] += 1 writes its copy back
            self._copies.pop(id(args[2]), None)
        return result

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if any(_version(copy) != version for copy, version in self._copies.values()):
            raise RuntimeError("vmap drops a write at an index that varies by row")


def map_rows(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Apply a function to each row of the tensors: by ``vmap``, or else one after another."""
    writes = contextlib.nullcontext() if torch.compiler.is_compiling() else KeptWrites()
    with contextlib.suppress(Exception):  # a real fault is raised again by the loop
        with writes:
            result: Tensor = torch.vmap(function)(*tensors)
        return result
    return torch.stack([function(*row) for row in zip(*tensors, strict=True)])


def _axes(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Sequence[Any]:
    """Return the axes in a call of a function of ``_ALONG_AN_AXIS``. ``None`` stands for all."""
    place = 1 + _ALONG_AN_AXIS[name]
    if len(args) > place:
        axes = args[place]
    else:
        axes = next((kwargs[key] for key in ("axis", "dim", "dims") if key in kwargs), None)
    return axes if isinstance(axes, list | tuple) else [axes]


class AcrossRows(TorchFunctionMode):
    """Notice a reduction, shift or index that may run along the rows of some ``tensors``."""

    def __init__(self, *tensors: Tensor | None) -> None:
        super().__init__()
        self.suspicious = False
        self._rows = {id(tensor): tensor for tensor in tensors if tensor is not None}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        read = [item for arg in args for item in (arg if type(arg) in (list, tuple) else [arg])]
        if any(id(item) in self._rows for item in read):
            made = result if isinstance(result, tuple) else [result]
            self._rows.update({id(item): item for item in made if isinstance(item, Tensor)})
            name = getattr(func, "__name__", "").removeprefix("linalg_")
            if name == "__getitem__":
                self.suspicious |= isinstance(args[1], int)
            elif name in _ALONG_AN_AXIS:
                axes = _axes(name, args, kwargs or {})
                self.suspicious |= any(a is None or (type(a) is int and a == 0) for a in axes)
        return result


def _finite(tensor: Tensor) -> Tensor:
    return tensor.nan_to_num(0, 0, 0)


def _crosses(call: Callable[[Tensor], Tensor], x: Tensor, size: Tensor) -> bool:
    """Whether autograd finds that the result of one of two rows depends on the other."""
    eps = torch.finfo(x.dtype).eps
    weights, scale = fixed_noise(size) / size, x.abs().amax(0)
    try:
        with torch.inference_mode(False), torch.enable_grad():
            x, weights = x.clone().requires_grad_(), weights.clone()
            y = call(x)
            # Given grad_outputs, autograd would import sympy, which is slow.
            totals = [(row * weights).sum() for row in y]
            gradients = [torch.autograd.grad(total, x, retain_graph=True)[0] for total in totals]
    except (RuntimeError, TypeError):  # autograd cannot follow it
        return False
    for row, gradient in enumerate(gradients):
        own = gradient[row] - weights if x.shape == y.shape else gradient[row]
        change, cross = (_finite(g * scale).abs().max() for g in (own, gradient[1 - row]))
        if cross > max(1e-4, 1e3 * eps) * change + 10 * eps:
            return True
    return False


def mixes_rows(
    call: Callable[[Tensor], Tensor], x: Tensor, together: Tensor, alone: Tensor
) -> bool:
    """Whether the results of two rows ``x`` differ, ``together`` and ``alone``, by their mixing.

    They may also differ by rounding, or as a function iterates until all its rows have converged.
    A difference is measured against what the step changes, so a short step does not hide it.
    """
    if alone.shape != together.shape:
        return True
    known = alone.isfinite() & together.isfinite()
    alone, together = alone.where(known, 0), together.where(known, 0)
    size, change = together.abs().amax(0), 1.0
    if x.shape == together.shape:
        size = size.maximum(x.abs().amax(0))
        change = min(change, float(_finite((together - x).where(known, 0) / size).abs().max()))
    error, rounding = (alone - together).abs(), 100 * torch.finfo(x.dtype).eps * size.max()
    # A function may work in single precision inside, where small results are mostly rounding.
    beyond = error > rounding + 1e-3 * change * size.maximum(1e-3 * size.max())
    return bool(beyond.any()) or _crosses(call, x, size.where(size > 0, 1))


class MixesRows(ValueError):
    """The result of one row depends on another."""


def mixing_error(name: str) -> MixesRows:
    return MixesRows(
        f"{name} must treat rows independently, but a row's result depends on the others. Its "
        "state is (batch, n) and its inputs are (batch, m): index and reduce along the last axis"
    )
