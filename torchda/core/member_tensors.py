"""Modules that hold a tensor with a row per member, and so run only on the whole batch.

Solvers call a module on any rows. Such a tensor must therefore be named in ``parameters=``.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor, nn

from torchda.core import calling
from torchda.core.signature import Caller, Model

#: Whether a function runs on so many copies of one state, and returns a row for each.
Runs = Callable[[int], bool]


def trial(
    function: Model, x: Tensor, t: float, u: Tensor | None, shape: Sequence[int] | None
) -> Runs:
    """Return a function's test at the state ``x``, ``(n,)``, and the inputs ``u``, ``(m,)``."""
    call = Caller(function, u is not None)

    @torch.no_grad()
    def runs(rows: int) -> bool:
        states = x.repeat(rows, 1).reshape(rows, *(shape or x.shape))
        inputs = None if u is None else u.to(x).repeat(rows, 1)
        try:
            with calling.working_like(function, x):
                return len(call(states, x.new_full((), t), inputs)) == rows
        except Exception:  # noqa: BLE001 - the caller raises a real fault when it runs the function
            return False

    return runs


def _held(function: Model) -> dict[str, calling.Slot]:
    """Return where the module keeps tensors of several rows, plain attributes included."""
    module, found = calling.owner(function), {}
    for prefix, part in () if module is None else module.named_modules():
        stores: list[dict[str, object]] = [
            vars(part),
            vars(part)["_parameters"],
            vars(part)["_buffers"],
        ]
        for store in stores:
            for key, value in store.items():
                if isinstance(value, Tensor) and value.ndim and len(value) > 1:
                    found[f"{prefix}.{key}".lstrip(".")] = store, key
    return found


def per_member_tensors(function: Model, runs: Runs) -> dict[str, Tensor]:
    """Return, by name, the tensors whose first axis makes the function need that many rows."""
    with calling.lock(function):
        slots = _held(function)
        held = {name: store[key] for name, (store, key) in slots.items()}
        if not held or runs(1):
            return {}

        def runs_cut(names: Sequence[str]) -> bool:
            cut = {id(held[name]): held[name][:1] for name in names}
            with calling.substituted(list(slots.values()), cut):
                return runs(1)

        for size in filter(runs, sorted(set(map(len, held.values())))):
            names = [name for name, tensor in held.items() if len(tensor) == size]
            alone = [name for name in names if runs_cut([name])]
            wide = [name for name in names if held[name].ndim > 1]
            for group in filter(runs_cut, (alone[:1], wide, names)):
                needed = [name for name in group if not runs_cut([n for n in group if n != name])]
                return {name: held[name] for name in needed}
    return {}


def refuse_per_member(function: Model, name: str, runs: Runs, members: int) -> None:
    """Raise if the function holds data for the whole batch."""
    found = per_member_tensors(function, runs)
    reason = "but a solver calls it on any number of rows"
    if found:
        held = " and ".join(f"{key!r} of shape {tuple(t.shape)}" for key, t in found.items())
        spelling = ", ".join(f"{key!r}: values" for key in found)
        kept = {id(store[key]) for store, key in calling.slots(function)}
        advice = (
            f"Pass parameters={{{spelling}}} to the problem, with the members on the first axis"
        )
        if name != "model" or not all(id(tensor) in kept for tensor in found.values()):
            advice += ", and let the module hold one member's values with register_buffer"
        raise ValueError(f"{name} holds {held}, with a row per member, {reason}. {advice}")
    if members > 1 and not runs(1) and runs(members):
        raise ValueError(
            f"{name} runs only on all {members} members at once, {reason}. Pass what differs by "
            "member as inputs=, or as parameters={name: values} for a buffer of a module"
        )


def for_one_member(
    model: Model, runs: Runs, values: Mapping[str, Tensor], tensors: Mapping[str, Tensor]
) -> tuple[Model, dict[str, Tensor]]:
    """Return the model and the ``values`` of its ``tensors``, with members on batch axes only.

    If one of those tensors has a row per member, the model is a copy in which it has one row. The
    copy shares all other tensors, so gradients reach them.
    """
    suspects = [k for k, t in tensors.items() if values[k].ndim == t.ndim > 0 and len(t) > 1]
    found = set(map(id, per_member_tensors(model, runs).values())) if suspects else set()
    cut = [key for key in suspects if id(tensors[key]) in found]
    if not cut:
        return model, dict(values)
    with calling.lock(model):
        places = [*calling.slots(model), *_held(model).values()]
        memo = {id(store[key]): store[key] for store, key in places}
        for key in cut:
            row = tensors[key].detach()[:1].clone()
            is_parameter = isinstance(tensors[key], nn.Parameter)
            memo[id(tensors[key])] = nn.Parameter(row) if is_parameter else row
        single = copy.deepcopy(model, memo)
    return single, {k: value.unsqueeze(1) if k in cut else value for k, value in values.items()}
