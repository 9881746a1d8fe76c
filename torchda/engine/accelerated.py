"""What the back ends that build kernels share: a check against eager, and the fallback to it.

``compiled`` and ``native`` build on it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from torchda.core.cache import cached
from torchda.core.errors import Unsupported
from torchda.core.tensors import fixed_noise
from torchda.engine.binding import Binding, Point
from torchda.engine.function import Linear, RowFunction, join
from torchda.engine.probe import agree
from torchda.engine.row_call import made_up_points
from torchda.jit.llvm import Target
from torchda.jit.llvm.python_calls import came_from_a_call

K = TypeVar("K")

#: Whether the check in hand is of functions that compute in float32, whatever they return.
_single = ContextVar("single", default=False)


class Fallback(Protocol):
    """Told when a kernel cannot be had. After that, ``accelerated`` is false."""

    accelerated: bool
    rounds_to_single: bool
    target: Target

    def fall_back(self, reason: str) -> None: ...


def verified(key: Hashable, build: Callable[[], K], check: Callable[[K], bool]) -> K:
    """Return a kernel that passed ``check`` when it was built, or raise ``Unsupported``."""

    def build_and_check() -> K:
        kernel = build()
        with made_up_points():
            try:
                agrees = check(kernel)
            except Exception as error:
                if came_from_a_call(error):  # the solve itself may never come to such a point
                    raise Unsupported(f"its kernel could not be checked ({error})") from None
                raise
        if not agrees:
            raise Unsupported("its kernel does not reproduce what autograd gives")
        return kernel

    return cached(key, build_and_check)


def checked_kernel(
    engine: Fallback, name: str, key: Hashable, build: Callable[[], K], check: Callable[[K], bool]
) -> K | None:
    """Return a ``verified`` kernel, or ``None`` to go on in eager."""
    if not engine.accelerated:
        return None
    token = _single.set(engine.rounds_to_single)
    try:
        return verified(key, build, check)
    except Unsupported as error:
        engine.fall_back(f"{name} cannot be lowered: {error}")
        return None
    finally:
        _single.reset(token)


def all_agree(values: tuple[Tensor, ...], references: tuple[Tensor, ...]) -> bool:
    """Whether each value matches its reference, to half of the digits that it was computed in."""
    tolerance = torch.finfo(torch.float32 if _single.get() else references[0].dtype).eps ** 0.5
    return all(agree(a, b, tolerance) for a, b in zip(values, references, strict=True))


class AcceleratedFunction(RowFunction):
    """A function whose operations are kernels, each built when first needed.

    The operations are ``value``, ``push`` and ``pull``, and in some subclasses ``jacobian``.
    """

    #: Equal for two functions that the same kernels serve.
    key: Hashable

    def __init__(self, binding: Binding, engine: Fallback) -> None:
        super().__init__(binding)
        self.engine, self.eager = engine, RowFunction(binding)
        self._kernels: dict[str, Any] = {}

    def build(self, operation: str) -> Any:
        """Return the kernel of an operation, or raise ``Unsupported``."""
        raise NotImplementedError

    def launch(
        self, operation: str, kernel: Any, point: Point, vector: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Run a kernel from ``build``. ``vector`` is that of a push or a pull."""
        raise NotImplementedError

    def _in_eager(self, operation: str, point: Point, vector: Tensor | None) -> tuple[Tensor, ...]:
        if operation == "value":
            return (self.eager.value(point),)
        if operation == "jacobian":
            return self.eager.jacobian(point)
        return (getattr(self.eager.linearize(point), operation)(vector),)

    def _check(self, operation: str, kernel: Any) -> bool:
        point = self.check_points()._replace(t=self.binding.other_time)
        like = join(point.x, point.theta) if operation == "push" else self.eager.value(point)
        vector = fixed_noise(like) if operation in ("push", "pull") else None
        expected = self._in_eager(operation, point, vector)
        return all_agree(self.launch(operation, kernel, point, vector), expected)

    def run(self, operation: str, point: Point, vector: Tensor | None = None) -> tuple[Tensor, ...]:
        """Perform an operation in its kernel, or in eager if there is none."""
        if operation not in self._kernels:
            self._kernels[operation] = checked_kernel(
                self.engine,
                self.binding.name,
                (self.key, operation),
                lambda: self.build(operation),
                lambda kernel: self._check(operation, kernel),
            )
        if self._kernels[operation] is not None:
            try:
                return self.launch(operation, self._kernels[operation], point, vector)
            except Unsupported as error:  # torch may compile again in a new context, and fail
                self.engine.fall_back(f"{self.binding.name} cannot be lowered: {error}")
                self._kernels[operation] = None
        return self._in_eager(operation, point, vector)

    def value(self, point: Point) -> Tensor:
        return self.run("value", point)[0]

    def linearize(self, point: Point) -> Linear:
        if not self.engine.accelerated:
            return self.eager.linearize(point)
        return Linear(
            self.value(point),
            lambda v: self.run("push", point, v)[0],
            lambda w: self.run("pull", point, w)[0],
        )
