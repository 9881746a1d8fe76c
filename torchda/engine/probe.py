"""Try a function before any long work: refuse an impure one, and measure a pure one.

A ``Binding`` runs this when it is made. ``costs`` reads the measurements.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchda.core.calling import Slot
from torchda.core.rows import mixes_rows, mixing_error
from torchda.core.tensors import fixed_noise
from torchda.core.tracing import listening
from torchda.jit.ir.dispatch import Observer, storage_of, tensors_in
from torchda.jit.ir.tables import READS

_ADVICE = "If it has dropout or batch norm, call .eval() on it first"
_PRODUCTS = ("mm", "addmm", "bmm", "mv", "convolution")
_TRANSFORMS = ("_fft_r2c", "_fft_c2r", "_fft_c2c")


@dataclass(frozen=True)
class Profile:
    """What one call on one row takes."""

    outputs: int
    operations: int  #: tensor operations, views included
    elements: int  #: numbers written
    products: int  #: multiplications inside matrix products and convolutions
    transforms: int = 0  #: the sum of n log₂ n over Fourier transforms of n real numbers
    choices: int = 0  #: the entries of computed tables, summed over reads at computed indices
    passes: int = 0  #: the fewest through the loops of rosenbrock steps, which the others include


class Impure(ValueError):
    """A function is random, or changes its own state."""


class _Guard(Observer):
    """Counts operations, and stops a random draw or an outside write before it happens."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.operations = self.elements = self.products = self.transforms = self.choices = 0
        self._own: set[int] = set()
        self._indices: set[int] = set()  # integers that come from real numbers

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        given = {a.name: a.default_value for a in func._schema.arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        self._require_pure(func, given)
        result = func(*args, **kwargs)
        self._count(func, args, given, result)
        return result

    def _require_pure(self, func: Any, given: dict[str, Any]) -> None:
        schema = func._schema.arguments
        training = given.get("training", given.get("train"))
        off = training is False or given.get("dropout_p") == 0
        if torch.Tag.nondeterministic_seeded in func.tags and not off:
            raise Impure(f"{self.name} is random: it calls {func}. {_ADVICE}")
        written = [given[a.name] for a in schema if a.alias_info and a.alias_info.is_write]
        if training or given.get("use_input_stats"):  # batch norm does not declare its writes
            written.append(given.get("running_mean"))
        if any(storage_of(tensor) not in self._own for tensor in tensors_in(written)):
            raise Impure(f"{self.name} changes its own buffers or parameters in {func}. {_ADVICE}")

    def _count(self, func: Any, args: Sequence[Any], given: dict[str, Any], result: Any) -> None:
        name = func.overloadpacket.__name__
        self.operations += 1
        if not func.is_view or name == "lift_fresh":
            made = tensors_in(result)
            size = sum(tensor.numel() for tensor in made)
            self._own.update(map(storage_of, made))
            self.elements += size
            self._count_choices(name, tensors_in(args), made)
            if name in _PRODUCTS:
                inner = args[1].shape[1:].numel() if "weight" in given else args[-2].shape[-1]
                self.products += size * inner
            elif name in _TRANSFORMS:
                signal = result if name == "_fft_c2r" else args[0]
                length = math.prod(signal.shape[axis] for axis in given["dim"])
                numbers = signal.numel() * (1 + signal.is_complex())
                self.transforms += numbers * max(length - 1, 1).bit_length()

    def _count_choices(self, name: str, operands: list[Tensor], made: list[Tensor]) -> None:
        computed = any(storage_of(tensor) in self._indices for tensor in operands)
        if name in READS and computed and storage_of(operands[0]) in self._own:
            self.choices += made[0].numel() * operands[0].numel()
        elif computed or any(tensor.is_floating_point() for tensor in operands):
            self._indices.update(storage_of(t) for t in made if t.dtype == torch.int64)


def agree(value: Tensor, reference: Tensor, tolerance: float) -> bool:
    """Whether each row matches, relative to its largest entry, wherever the reference is finite."""
    if torch.equal(value, reference):
        return True
    if value.shape != reference.shape:
        return False
    finite = reference.isfinite()
    scale = reference.abs().where(finite, 0).reshape(len(reference), -1).amax(1)
    error = (value - reference).abs().where(finite, 0).reshape(len(reference), -1).amax(1)
    return bool((error <= tolerance * scale).all())


def nearby(x: Tensor, rows: int) -> Tensor:
    """Return the row ``x`` and ``rows - 1`` points around it, with its signs."""
    noise = fixed_noise(x.expand(rows - 1, x.shape[1]))
    return torch.cat([x, x * (0.05 * noise).exp() + 0.01 * noise.abs() * (x == 0)])


@torch.no_grad()
def profile(
    call: Callable[[Tensor], Tensor], x: Tensor, name: str, slots: list[Slot]
) -> tuple[Profile, Tensor]:
    """Return the profile and the values of ``call`` on two rows near ``x``, or raise if impure."""
    held = [store[key] for store, key in slots]
    pair = nearby(x, 2)
    try:
        with listening() as loops, _Guard(name) as guard:
            together = call(pair)
    finally:
        rebound = [
            key for (store, key), old in zip(slots, held, strict=True) if store[key] is not old
        ]
        for (store, key), old in zip(slots, held, strict=True):
            store[key] = old
    if rebound:
        raise Impure(f"{name} changes its own buffer {rebound[0]!r} when it is called. {_ADVICE}")
    # One pass was seen, without the work of its Jacobian and of its solves.
    times = 3 * loops.passes or 1
    of_one_row = Profile(
        outputs=together.shape[1],
        operations=times * guard.operations,
        elements=times * (guard.elements // 2),
        products=times * (guard.products // 2),
        transforms=times * (guard.transforms // 2),
        choices=guard.choices // 4,  # both the reads and the tables were doubled
        passes=loops.passes,
    )
    return of_one_row, together


@torch.no_grad()
def require_independent_rows(
    call: Callable[[Tensor, slice], Tensor], x: Tensor, name: str, together: Tensor | None = None
) -> None:
    """Raise if rows near ``x`` affect each other.

    ``call`` is told which of two rows it gets. ``together`` is its result on both, if known.
    """
    pair, both = nearby(x, 2), slice(2)
    together = call(pair, both) if together is None else together
    first, second = (call(pair[row], row) for row in (slice(1), slice(1, 2)))
    if torch.equal(first, together[:1]) and torch.equal(second, together[1:]):
        return
    if not agree(call(pair, both), together, 10 * torch.finfo(pair.dtype).eps):
        raise Impure(f"{name} is random or keeps state: two calls on the same input differ")
    if mixes_rows(lambda x: call(x, both), pair, together, torch.cat([first, second])):
        raise mixing_error(name)
