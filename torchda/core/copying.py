"""``copy.deepcopy`` for what holds a module, without its cost for each empty table of hooks."""

from __future__ import annotations

import copy
from collections import OrderedDict
from typing import Any, TypeVar

from torch import nn

T = TypeVar("T")

_ATOMS = frozenset({bool, int, float, str, type(None)})
_TABLES = frozenset({dict, OrderedDict, set})
_PROTOCOL = ("__reduce_ex__", "__reduce__", "__getstate__", "__setstate__", "__new__")


def _is_plain(module: nn.Module) -> bool:
    """Whether a module is copied attribute by attribute, as ``nn.Module`` is."""
    kind = type(module)
    if hasattr(kind, "__deepcopy__") or "__deepcopy__" in vars(module):
        return False
    return all(getattr(kind, name) is getattr(nn.Module, name) for name in _PROTOCOL)


def _attribute(value: Any, memo: dict[int, Any]) -> Any:
    if type(value) in _TABLES and not value:
        return memo.setdefault(id(value), type(value)())
    return copy.deepcopy(value, memo)


def copied(value: T, module: nn.Module) -> T:
    """Return a deep copy of ``value``, which holds ``module``."""
    plain = list(filter(_is_plain, module.modules()))
    memo: dict[int, Any] = {id(part): object.__new__(type(part)) for part in plain}
    for part in plain:
        state = part.__getstate__()
        for name, item in state.items():
            if type(item) not in _ATOMS:
                state[name] = _attribute(item, memo)
        vars(memo[id(part)]).update(state)
    return copy.deepcopy(value, memo)
