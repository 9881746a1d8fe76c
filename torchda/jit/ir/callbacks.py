"""The nodes of an ``ArrayGraph`` that torch computes: an operator with no rule, or a derivative.

A small derivative is asked for once, as a matrix or a diagonal. Tangents and adjoints are then
native products with it. A large one costs a call for each. None has a second derivative.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.ir.array_operations import ArrayOperation, Arrays, Correlation, InnerProducts
from torchda.jit.ir.term import ZERO
from torchda.jit.ir.torch_operator import TorchOperator

#: The most rows, and the most entries, of a derivative that is kept as a matrix.
MAX_ROWS, MAX_ENTRIES = 256, 2**16


@dataclass(frozen=True)
class Callback(ArrayOperation):
    """An operation for which a kernel calls ``run``. Its first operands are the operator's."""

    operator: TorchOperator

    @abstractmethod
    def run(self, arrays: Sequence[Tensor]) -> Tensor:
        """Return the result, given the operands."""

    @property
    def length(self) -> int:
        return self.operator.length

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return tuple(slot.size for slot in self.operator.operands)

    @property
    def work(self) -> int:
        return self.length

    def vanishes(self, operands: Sequence[int]) -> bool:
        return False

    def tangent(self, graph: Arrays, operands: Sequence[int], changes: Sequence[int]) -> int:
        raise Unsupported(f"it needs a second derivative of {self.operator.func}")

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        return self.tangent(graph, operands, ())


@dataclass(frozen=True)
class TorchValue(Callback):
    """The operator's results."""

    def run(self, arrays: Sequence[Tensor]) -> Tensor:
        return self.operator(arrays)

    def keeps_derivative(self, index: int) -> bool:
        small = self.length <= MAX_ROWS and self.length * self.operand_lengths[index] <= MAX_ENTRIES
        return small or self.operator.is_diagonal_in(index)

    def _product(
        self, graph: Arrays, operands: Sequence[int], index: int, vector: int, transposed: bool
    ) -> int:
        derivative = graph.apply(TorchJacobian(self.operator, index), *operands)
        rows, columns = self.length, self.operand_lengths[index]
        if not self.operator.is_diagonal_in(index):
            product = Correlation if transposed else InnerProducts
            return graph.apply(product(1, 1, rows, columns), vector, derivative)
        scaled = graph.apply("mul", derivative, vector)
        # A guard before an infinite slope gives a change of 0, which must stay 0.
        return scaled if transposed else graph.apply("where", vector, scaled, ZERO)

    def tangent(self, graph: Arrays, operands: Sequence[int], changes: Sequence[int]) -> int:
        smooth = filter(self.operator.depends_smoothly_on, range(len(operands)))
        moved = [i for i in smooth if changes[i] != ZERO]
        if all(map(self.keeps_derivative, moved)):
            return graph.total(self._product(graph, operands, i, changes[i], False) for i in moved)
        push = TorchPush(self.operator, tuple(moved))
        return graph.apply(push, *operands, *(changes[i] for i in moved))

    def adjoint(self, graph: Arrays, operands: Sequence[int], index: int, weight: int) -> int:
        if weight == ZERO or not self.operator.depends_smoothly_on(index):
            return ZERO
        if self.keeps_derivative(index):
            return self._product(graph, operands, index, weight, True)
        return graph.apply(TorchPull(self.operator, index), *operands, weight)


@dataclass(frozen=True)
class TorchJacobian(Callback):
    """The derivative by one operand: row after row, or else its diagonal."""

    index: int

    @property
    def length(self) -> int:
        rows = 1 if self.operator.is_diagonal_in(self.index) else self.operator.length
        return rows * self.operand_lengths[self.index]

    def run(self, arrays: Sequence[Tensor]) -> Tensor:
        return self.operator.jacobian(arrays, self.index)


@dataclass(frozen=True)
class TorchPush(Callback):
    """The tangent. The changes of the operands at ``indices`` come last."""

    indices: tuple[int, ...]

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        lengths = super().operand_lengths
        return *lengths, *(lengths[i] for i in self.indices)

    def run(self, arrays: Sequence[Tensor]) -> Tensor:
        count = len(self.indices)
        return self.operator.push(arrays[:-count], self.indices, arrays[-count:])


@dataclass(frozen=True)
class TorchPull(Callback):
    """The adjoint of one operand. The weight on the result comes last."""

    index: int

    @property
    def length(self) -> int:
        return self.operand_lengths[self.index]

    @property
    def operand_lengths(self) -> tuple[int, ...]:
        return *super().operand_lengths, self.operator.length

    def run(self, arrays: Sequence[Tensor]) -> Tensor:
        return self.operator.pull(arrays[:-1], self.index, arrays[-1])
