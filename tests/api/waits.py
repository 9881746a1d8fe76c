"""Count the operations that would make the host wait for a GPU."""

import collections
import traceback

import torch
from torch.overrides import TorchFunctionMode

from torchda.jit.ir.dispatch import Observer, tensors_in

# These return a number, have a shape that depends on the data, or check LAPACK's status.
WAITING = set(
    "_local_scalar_dense equal allclose nonzero masked_select bincount _unique2 unique_dim "
    "unique_consecutive _linalg_check_errors _linalg_eigh _linalg_svd linalg_pinv".split()
)


class _Operations(Observer):
    def __init__(self, note):
        super().__init__()
        self.note = note

    def observe(self, func, args, kwargs):
        name = func.overloadpacket.__name__
        indexes = name in ("index", "index_put", "index_put_")
        masked = indexes and any(index.dtype == torch.bool for index in tensors_in(args[1]))
        if name in WAITING or masked or func is torch.ops.aten.repeat_interleave.Tensor:
            self.note()
        return func(*args, **kwargs)


class Waits(TorchFunctionMode):
    """An upper bound, since on the CPU a tensor that was meant for the host counts too."""

    def __init__(self):
        super().__init__()
        #: By the line of torchda that caused them.
        self.places = collections.Counter()
        self._operations = _Operations(self._note)

    def _note(self):
        stack = (
            (frame.f_globals.get("__name__", ""), line)
            for frame, line in traceback.walk_stack(None)
        )
        ours = (at for at in stack if at[0].startswith("torchda") and at[0] != Observer.__module__)
        self.places[next(ours, None)] += 1

    def total(self):
        return self.places.total()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("tolist", "numpy", "cpu", "__array__"):
            self._note()
        return func(*args, **(kwargs or {}))

    def __enter__(self):
        self._operations.__enter__()
        return super().__enter__()

    def __exit__(self, *exception):
        super().__exit__(*exception)
        self._operations.__exit__(*exception)
