"""Parameters that a function reaches other than as attributes of its own module.

A closure or a plain container holds the parameter itself, and ``Redirect`` puts the current value
in its place. A view or a result that was computed earlier cannot be brought up to date, and
``Watch`` refuses it.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

#: A result with a longer history, such as the spread of a model run, is taken for a constant.
_SHORT_HISTORY = 16
#: Results that outlived the call that computed them, and the ``id`` of the parameter in each.
_cached = WeakIdKeyDictionary()


class Stale(ValueError):
    """A function reads an old value of a parameter that is estimated or given."""


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


class Redirect(TorchFunctionMode):
    """Give every torch function ``values`` in place of the tensors whose ``id`` are their keys."""

    def __init__(self, values: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _current(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._current(item) for item in value)
        return self.values.get(id(value), value) if isinstance(value, Tensor) else value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {key: self._current(value) for key, value in (kwargs or {}).items()}
        return func(*self._current(args), **options)


def _span(tensor: Tensor) -> tuple[int, int]:
    """Return the addresses of a tensor's first and last entries, or (0, 0) if it has none."""
    try:
        first = tensor.data_ptr()
        reach = sum((n - 1) * s for n, s in zip(tensor.shape, tensor.stride(), strict=True))
    except RuntimeError:  # sparse, or inside vmap
        return 0, 0
    return first, first + reach * tensor.element_size()


def _leaves(tensor: Tensor, limit: float) -> set[int]:
    """Return the ``id`` of what autograd says a tensor came from, if within ``limit`` nodes."""
    seen: set[Any] = set()
    waiting: list[Any] = [tensor.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            if len(seen) > limit:
                return set()
            waiting.extend(parent for parent, _ in node.next_functions)
    return {id(node.variable) for node in seen if hasattr(node, "variable")}


class Watch(Redirect):
    """Find how a function reads ``originals``, while ``values`` stand in for them.

    Use it without gradients. ``own`` has the ``id`` of those that the function's module holds.
    """

    def __init__(
        self,
        name: str,
        originals: Sequence[Tensor],
        values: Mapping[int, Tensor],
        own: Collection[int],
    ) -> None:
        super().__init__(values)
        self.name, self.own = name, own
        self.originals = {id(tensor): tensor for tensor in originals}
        #: The ``id`` of the originals that need a ``Redirect``.
        self.reached: set[int] = set()
        self._spans = {key: _span(t) for key, t in self.originals.items() if key in own}
        self._stand_ins = {id(value): key for key, value in values.items()}
        # By id, each result of this call, and the parameter in it: None if the state is in it.
        self._results: dict[int, tuple[weakref.ref[Tensor], int | None]] = {}

    def run(self, call: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Return ``call(x)``. If that keeps a result, call again to see whether it is read."""
        self._results = {id(x): (weakref.ref(x), None)}
        with self:
            y = call(x)
        kept = [(ref(), key) for ref, key in self._results.values() if key is not None]
        kept = [(t, key) for t, key in kept if t is not None and id(t) not in self._stand_ins]
        kept = [(t, key) for t, key in kept if t is not y and t is not y._base]
        if kept:
            for tensor, key in kept:
                _cached[tensor] = key
            self._results = {}
            with self:
                call(x)
        return y

    def _origin(self, tensor: Tensor) -> int | None:
        """Return the ``id`` of the original that a tensor from before the call depends on."""
        if id(tensor._base) in self.originals:
            return id(tensor._base)
        if (cached := _cached.get(tensor)) in self.originals:
            return int(cached)
        if tensor.grad_fn is not None:
            near, far = _leaves(tensor, _SHORT_HISTORY), _leaves(tensor, torch.inf)
            return next((k for k in self.originals if k in (far if k in self.own else near)), None)
        first, last = _span(tensor)
        return next((k for k, (a, b) in self._spans.items() if 0 < a <= first <= last <= b), None)

    def _sources(self, tensor: Tensor) -> list[int | None]:
        key = id(tensor)
        if key in self.originals:
            self.reached.add(key)
            return [key]
        if key in self._stand_ins:
            return [self._stand_ins[key]]
        if key in self._results and self._results[key][0]() is tensor:
            return [self._results[key][1]]
        if (origin := self._origin(tensor)) is not None:
            raise Stale(
                f"{self.name} reads a tensor of shape {tuple(tensor.shape)} that was made earlier "
                f"from a parameter of shape {tuple(self.originals[origin].shape)} in estimate= or "
                "parameters=, and so would keep its old value. Compute it from the parameter in "
                "each call. If it is meant as a constant, keep .detach().clone() of it"
            )
        return []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        made = list(_tensors(result))
        if made or getattr(func, "__name__", "") in ("item", "tolist", "numpy", "__float__"):
            read = _tensors([args, list((kwargs or {}).values())])
            if sources := [source for tensor in read for source in self._sources(tensor)]:
                source = None if None in sources else sources[0]
                self._results.update({id(t): (weakref.ref(t), source) for t in made})
        return result
