"""Serve the tape of a function again, with its present weights, if it makes the same torch calls.

The function still runs for every solve, so no change to it is missed. What is spared is watching
each of its operations: once to check it, and once to record it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.jit.ir.call_log import CallLog, Calls, Unknown, View
from torchda.jit.ir.operands import Held, Weight
from torchda.jit.ir.tape import Tape, as_leaves, record, reject_custom_derivatives

#: The most functions that are remembered. After that all are forgotten.
REMEMBERED = 256

#: A tree for each kind of context. The last call of a function leads, by ``None``, to its template.
_known: Calls = {}
_count = 0
_skipping = ContextVar("skipping", default=False)


class _Template(NamedTuple):
    """A tape without its weights, and where a log has what the tape read."""

    tape: Tape
    note: Any
    held: list[tuple[View, Held, str | None]]
    #: What must not have changed: indices, numbers written in the code, and parts that are zero.
    fixed: list[tuple[View, str | None, Tensor]]


class Context(NamedTuple):
    kind: Hashable  #: what must be equal besides the calls
    marked: Collection[int]  #: the storages of tensors that must not pass for any other


class Recognized(NamedTuple):
    tape: Tape
    note: Any  #: what was given to ``recorded``
    result: Tensor


def _part(tensor: Tensor, part: str | None) -> Tensor:
    return tensor if part is None else getattr(tensor.resolve_conj(), part)


def _remember(tape: Tape, log: CallLog, kind: Hashable, note: Any) -> None:
    """Keep a tape that was recorded with this log, unless the log cannot vouch for it."""
    global _count
    if not log.complete:
        return
    held, fixed = [], []
    for view, version, target, part in tape.reads:
        if view is None or log.tensors[view.number]._version != version:
            return
        if target is None:
            fixed.append((view, part, _part(view.of(log.tensors).detach(), part).clone()))
        elif not tape.shared[target.start : target.start + math.prod(target.own)].any():
            return  # a factor of zero may have hidden something from the checks
        else:
            held.append((view, target, part))
    if _count >= REMEMBERED:
        _known.clear()
        _count = 0
    node, _count = _known.setdefault(kind, {}), _count + 1
    for call in log.calls:
        node = node.setdefault(call, {})
    shared = tape.shared.clone()
    node[None] = _Template(replace(tape, shared=shared, weights=[], reads=[]), note, held, fixed)


def recorded(
    call: Callable[..., Tensor], inputs: dict[str, Tensor], context: Context | None, note: Any
) -> Tape:
    """Record a function that has passed its checks, and with a ``context`` remember it."""
    dtype = inputs["x"].dtype
    if context is None:
        return record(call, inputs, dtype)
    log = CallLog(context.marked)
    tape = record(call, inputs, dtype, log)
    _remember(tape, log, context.kind, note)
    return replace(tape, reads=[])


def _refilled(template: _Template, tensors: list[Tensor]) -> Tape:
    """Return the template's tape with the numbers of a new log's tensors."""
    shared, weights = template.tape.shared.clone(), []
    for view, part, values in template.fixed:
        if not torch.equal(_part(view.of(tensors).detach(), part), values):
            raise Unknown
    for view, held, part in template.held:
        tensor = view.of(tensors)
        numbers = _part(tensor.detach(), part)
        if held.own != held.shape:
            numbers = numbers[tuple(map(slice, held.own))]
        shared[held.start : held.start + numbers.numel()].view(held.own).copy_(numbers)
        if held.start in template.tape.weight_starts:
            weights.append(Weight(held, tensor, tensor._version, part))
    return replace(template.tape, shared=shared, weights=weights)


@contextmanager
def without_recognition() -> Iterator[None]:
    """Check functions anew, in less memory: a log holds every tensor of a call until it ends."""
    token = _skipping.set(True)
    try:
        yield
    finally:
        _skipping.reset(token)


def recognize(
    call: Callable[..., Tensor], inputs: dict[str, Tensor], context: Context
) -> Recognized | None:
    """Run the function as far as it agrees with one that is known in this ``context``."""
    if _skipping.get() or context.kind not in _known:
        return None
    try:
        with torch.enable_grad():
            leaves = as_leaves(inputs)
            log = CallLog(context.marked, _known[context.kind])
            log.start(leaves)
            with log:
                result = call(*leaves)
            log.finish(result)
            if log.left_autograd:
                reject_custom_derivatives(result)
            if log.known is None or (template := log.known.get(None)) is None:
                return None
            return Recognized(_refilled(template, log.tensors), template.note, result.detach())
    except (Unknown, Exception):  # noqa: BLE001 - the full check raises a real fault again
        return None
