"""NumPy's rule for arithmetic on integers: a result that is not whole is in float64.

torch gives float32 there, which rounds a Unix time to 128 seconds. The integers cannot simply be
converted beforehand, since they may be indices.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

#: NumPy does these on integers, alone or beside reals. torch refuses them.
NEED_REALS = frozenset({"mean", "std", "var", "norm", "linalg_norm", "matmul", "__matmul__", "dot"})


class IntegersToDouble(TorchFunctionMode):
    """Within it, an operation on integers alone that gives float32 is done in float64 instead."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        tensors = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
        whole = [t for t in tensors if not (t.is_floating_point() or t.is_complex())]
        only_whole = len(whole) == len(tensors)
        refused = name in NEED_REALS and (len(tensors) == 1 or not only_whole)
        if not (whole and refused and "dtype" not in kwargs):
            result = _call(func, args, kwargs, tensors)
            narrow = isinstance(result, Tensor) and result.dtype in (torch.float32, torch.complex64)
            if not (whole and only_whole and narrow):
                return result
        selects = name == "where" or name.startswith("masked")

        def promoted(arg: Any) -> Any:
            if not any(arg is t for t in whole) or (selects and arg.dtype == torch.bool):
                return arg
            return arg.double()

        return func(*map(promoted, args), **{key: promoted(v) for key, v in kwargs.items()})


def _call(
    func: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any], tensors: list[Tensor]
) -> Any:
    """Call ``func``. If it refuses a promoted value beside float32 data, give both one type."""
    try:
        return func(*args, **kwargs)
    except RuntimeError:
        if not {torch.float32, torch.float64} <= {t.dtype for t in tensors} or "out" in kwargs:
            raise
    name = getattr(func, "__name__", "")
    in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
    dtype = tensors[0].dtype if in_place else torch.float64

    def cast(arg: Any) -> Any:
        return arg.to(dtype) if isinstance(arg, Tensor) and arg.is_floating_point() else arg

    return func(*map(cast, args), **{key: cast(value) for key, value in kwargs.items()})
