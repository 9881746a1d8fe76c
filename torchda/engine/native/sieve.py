"""Select the same rows of several tensors, in one kernel (stream compaction).

The solvers' ``ActiveSet`` uses it to remove the members that have ended.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchda.engine.native.deferred import Deferred
from torchda.jit.llvm import INDEX, Array, Builder, Kernel, Value
from torchda.jit.llvm.runtime import capture

#: Up to this many keys are read in Python, to see whether anything is to be done.
FEW_ROWS = 64


class Sieve:
    """Keeps the rows whose key is ``wanted``. Every call must bring tensors of the same kinds.

    The other rows are dropped, or with ``binning`` added to ``bins``, one for each tensor. These
    have room for the rows of the first call, of which ``binned`` are filled. ``native`` allows a
    kernel.
    """

    def __init__(self, wanted: int, native: bool, binning: bool = False) -> None:
        self.wanted, self.binning, self.binned = wanted, binning, 0
        self.bins: Sequence[Tensor] = ()
        self._native = native
        self._deferred: Deferred | None = None
        self._kernel: Kernel | None = None

    def __call__(self, keys: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
        """``keys`` is ``(rows,)`` of int64. The tensors are real or int64, and may be returned."""
        rows = keys.shape[0]
        if self._native and rows <= FEW_ROWS:
            staying = keys.tolist().count(self.wanted)
            if staying == rows:
                return tensors
            if not (staying or self.bins):  # as in ``_in_torch``
                self.bins, self.binned = tensors if self.binning else (), self.binned + rows
                return [tensor[:0] for tensor in tensors]
        if self._native and self._kernel is None:
            self._prepare(rows, tensors)
        kept = self._in_kernel(keys, tensors) if self._kernel else self._in_torch(keys, tensors)
        self.binned += rows - kept[0].shape[0]
        return kept

    def in_kernel(self, *tensors: Tensor) -> bool:
        """Whether there is a kernel for tensors like these. Asking counts as a call."""
        if self._native and self._kernel is None:
            self._prepare(tensors[0].shape[0], tensors)
        return self._kernel is not None

    def between(
        self, keys: Tensor, sources: Sequence[Tensor], targets: Sequence[Tensor]
    ) -> Callable[[int], int]:
        """Return the kernel, from a number of rows to that kept. A target may be its source."""
        assert self._kernel is not None
        named = dict(zip(self._names, (*sources, *targets), strict=True))
        call, _ = capture(partial(self._kernel, 1, rows=0, binned=0, keys=keys, **named))

        def sift(rows: int) -> int:
            call(1, rows=rows, binned=self.binned)
            kept: int = self._count.item()
            self.binned += rows - kept
            return kept

        return sift

    def _in_torch(self, keys: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        wanted = keys == self.wanted
        kept = wanted.nonzero()[:, 0]
        if kept.shape == keys.shape:
            return tensors
        if self.binning and not (self.bins or len(kept)):
            self.bins = tensors  # all go at once, and a large state is not copied
        elif self.binning:
            rest = (~wanted).nonzero()[:, 0]
            for tensor, bin in zip(tensors, self._bins(tensors), strict=True):
                torch.index_select(tensor, 0, rest, out=bin.narrow(0, self.binned, len(rest)))
        return [tensor.index_select(0, kept) for tensor in tensors]

    def _bins(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        if self.binning and not self.bins:
            self.bins = [tensor.new_empty(tensor.shape) for tensor in tensors]
        return self.bins

    def _prepare(self, rows: int, tensors: Sequence[Tensor]) -> None:
        """Count a call in torch, and bind the kernel once it has been built."""
        deferred = self._deferred = self._deferred or Deferred.of((Sieve, self.binning), tensors)
        deferred.charge(rows, lambda: _kernel(tensors, self.binning))
        if deferred.built is not None:
            self._names = [f"{side}{i}" for side in ("in", "out") for i in range(len(tensors))]
            self._tails = [tuple(tensor.shape[1:]) for tensor in tensors]
            self._count = np.zeros(1, np.int64)
            fixed = {f"bin{i}": bin for i, bin in enumerate(self._bins(tensors))}
            count = torch.from_numpy(self._count)
            self._kernel = deferred.built.bind(wanted=self.wanted, count=count, **fixed)

    def _in_kernel(self, keys: Tensor, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        assert self._kernel is not None
        rows, tails = keys.shape[0], self._tails
        kept = [tensor.new_empty(rows, *tail) for tensor, tail in zip(tensors, tails, strict=True)]
        named = dict(zip(self._names, (*tensors, *kept), strict=True))
        self._kernel(1, rows=rows, binned=self.binned, keys=keys, **named)
        if (count := self._count.item()) == rows:
            return tensors
        return [tensor.resize_(count, *tail) for tensor, tail in zip(kept, tails, strict=True)]


def _kernel(tensors: Sequence[Tensor], bins: bool) -> Kernel:
    kinds = [(tensor.dtype, tensor.shape[1:].numel()) for tensor in tensors]
    k = Builder(next(dtype for dtype, _ in kinds if dtype.is_floating_point), 1)
    rows, wanted, binned = k.size("rows"), k.size("wanted"), k.cell(k.size("binned"))
    keys, count, kept = k.table("keys"), k.table("count"), k.cell(0, INDEX)

    def declare(side: str) -> list[Array]:
        return [k.column(f"{side}{i}", dtype) for i, (dtype, _) in enumerate(kinds)]

    def copy(targets: list[Array], to: Value) -> None:
        for source, target, (_, width) in zip(sources, targets, kinds, strict=True):
            for column in range(width):
                target[to * width + column] = source[row * width + column]

    sources, results, others = declare("in"), declare("out"), declare("bin") if bins else []
    with k.members():
        with k.range(rows) as row:
            # Copied either way and overwritten if unwanted, since a branch would be mispredicted.
            copy(results, kept[0])
            step = k.where(keys[row].equals(wanted), 1, 0)
            kept[0] += step
            if bins:
                with k.when(step.equals(0)):
                    copy(others, binned[0])
                    binned[0] += 1
        count[0] = kept[0]
    return Kernel(k)
