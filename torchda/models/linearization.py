"""A tendency's derivatives by the state and the time, by autograd, for ``rosenbrock``."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

#: The tendency of states ``(rows, n)``, at one time or at none.
Rate = Callable[[Tensor, Tensor | None], Tensor]
#: Up to this many variables, a backward pass for each is faster than one batch of them.
FEW_VARIABLES = 3


class Linearization(NamedTuple):
    value: Tensor  #: ``(rows, n)``
    by_state: Tensor  #: ``(rows, n, n)``
    by_time: Tensor | None  #: ``(rows, n)``


def holds_anywhere(mask: Tensor) -> bool:
    """Whether an entry is true. Under ``vmap``, that of any member counts."""
    while _functorch.is_functorch_wrapped_tensor(mask):
        mask = _functorch.get_unwrapped(mask)
    return bool(mask.any())


def _units(y: Tensor) -> Tensor:
    n = y.shape[1]
    return torch.eye(n, dtype=y.dtype, device=y.device)[:, None].expand(n, *y.shape)


def _by_transforms(f: Rate, x: Tensor, t: Tensor | None) -> Linearization:
    """For use inside ``torch.func``, where no tensor can be made to require a gradient."""
    if t is None:
        y, pull, *_ = torch.func.vjp(lambda x: f(x, None), x)
    else:
        y, pull, *_ = torch.func.vjp(f, x, t)
    by_state = torch.func.vmap(lambda w: pull(w)[0], out_dims=1)(_units(y))
    if t is None:
        return Linearization(y, by_state, None)
    # All rows share the time, so this takes the adjoint of the adjoint.
    _, push, *_ = torch.func.vjp(lambda w: pull(w)[1], torch.zeros_like(y))
    (by_time,) = push(torch.ones_like(t))
    return Linearization(y, by_state, by_time)


def _gradient(total: Tensor, source: Tensor, create_graph: bool) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(source)
    return torch.autograd.grad(
        total, source, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]


def _jacobian(y: Tensor, x: Tensor, create_graph: bool) -> Tensor:
    if y.shape[1] > FEW_VARIABLES:
        with contextlib.suppress(RuntimeError):  # a backward cannot be batched, or x is not used
            (rows,) = torch.autograd.grad(
                y, x, _units(y), retain_graph=True, create_graph=create_graph, is_grads_batched=True
            )
            return rows.transpose(0, 1)
    return torch.stack([_gradient(total, x, create_graph) for total in y.sum(0).unbind()], 1)


def _by_autograd(f: Rate, x: Tensor, t: Tensor | None) -> Linearization:
    value = f(x, t) if torch.is_grad_enabled() else None
    create_graph = value is not None and (value.requires_grad or x.requires_grad)
    with torch.enable_grad():
        x = x.clone() if create_graph and x.requires_grad else x.detach().requires_grad_()
        t = None if t is None else t.detach().requires_grad_()
        y, by_time = f(x, t), None
        by_state = _jacobian(y, x, create_graph)
        if t is not None:  # all rows share the time, so this takes the adjoint of the adjoint
            weight = torch.zeros_like(y, requires_grad=True)
            by_time = _gradient(_gradient((y * weight).sum(), t, True), weight, create_graph)
    return Linearization(y.detach() if value is None else value, by_state, by_time)


def linearize(f: Rate, x: Tensor, t: Tensor | None) -> Linearization:
    """Return f and its derivatives, through which gradients pass if they are being taken.

    The derivative by a variable is taken as 0 where it is not finite, as for a root at 0.
    """
    transformed = _functorch.peek_interpreter_stack() is not None
    dual = torch.autograd.forward_ad._current_level >= 0
    plain = not (transformed or dual or torch.is_inference_mode_enabled())
    grad = torch.is_grad_enabled()
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            y, by_state, by_time = (_by_autograd if plain else _by_transforms)(f, x, t)
    except RuntimeError as error:
        if "numpy" in str(error):
            error.add_note('scheme="rosenbrock" differentiates the tendency: write it in torch')
        raise
    by_state = by_state.where(by_state.isfinite().all(1, keepdim=True), 0)
    if by_time is not None:
        by_time = by_time.where(by_time.isfinite().all(1, keepdim=True), 0)
    return Linearization(y, by_state, by_time)
