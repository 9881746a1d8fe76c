"""Compile kernels with llvmlite, keep them, and run them on torch's threads."""

from __future__ import annotations

import array
import copy
import ctypes
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchda.core.errors import Unsupported
from torchda.jit.llvm.builder import HEADER, Builder

T = TypeVar("T")
_Argument = tuple[str, str, torch.dtype, int]  # its name, kind, type and first slot

KEPT_KERNELS = 256
# Waking other threads costs about as much as this many operations on one number.
PARALLEL_WORK = 400_000

_TYPES = {"table": torch.int64, "flags": torch.bool}

_lock = threading.RLock()
_cache: OrderedDict[Hashable, Any] = OrderedDict()
_forked = False


def _after_fork() -> None:
    global _lock, _forked
    _lock, _forked = threading.RLock(), True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """Return what ``build`` gave for this key, calling it only for a key not seen lately."""
    with _lock:
        if key not in _cache:
            _cache[key] = build()
            if len(_cache) > KEPT_KERNELS:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        result: T = _cache[key]
        return result


def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite is unusable ({error})") from error
    return llvm


@functools.cache
def _target() -> tuple[str, str]:
    """The processor's name and features, less those in ``$TORCHDA_DISABLE_CPU_FEATURES``."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        return "", ""
    disabled = tuple(filter(None, os.environ.get("TORCHDA_DISABLE_CPU_FEATURES", "").split(",")))
    flags = [("+" if on and not f.startswith(disabled) else "-") + f for f, on in features.items()]
    # LLVM applies flags in order, and enabling one enables all that it builds on.
    return llvm.get_host_cpu_name(), ",".join(sorted(flags))


def vector_lanes(dtype: torch.dtype) -> int:
    """Return how many numbers fit in one of this processor's vector registers."""
    features = _target()[1].split(",")
    bits = 512 if "+avx512f" in features else 256 if "+avx" in features else 128
    return bits // torch.finfo(dtype).bits


@functools.cache
def _openmp() -> Any:
    """The entry to torch's own thread pool. A second pool would fight its spinning threads."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def _fill(
    slots: list[int], alive: list[Tensor], arguments: list[_Argument], values: dict[str, Any]
) -> None:
    """Put values in their slots. The tensors that they point to must stay ``alive``."""
    for name, kind, dtype, at in arguments:
        tensor, index = values[name], None
        if kind == "size":
            slots[at] = tensor
            continue
        if type(tensor) is tuple:
            tensor, index = tensor
        if tensor.dtype is not dtype or not tensor.is_cpu:
            raise TypeError(f"{name} is {tensor.dtype} on {tensor.device}, not {dtype} on the CPU")
        alive.append(tensor := tensor.contiguous())
        slots[at] = tensor.data_ptr()
        if kind == "rows":
            rows = tensor.shape[0]
            if index is not None:
                _fill(slots, alive, [(name, "table", torch.int64, at + 2)], {name: index})
            if rows != 1 and (rows if index is None else index.shape[0]) != slots[1]:
                raise ValueError(f"{name} has {rows} rows, but the batch has {slots[1]}")
            slots[at + 1] = tensor.numel() // rows if rows > 1 else 0


class Kernel:
    """Machine code for a ``Builder``. Call it with the number of rows and arguments by name.

    ``optimize`` runs LLVM's loop optimizations, which pay on small kernels of nested loops and
    only cost time on long straight-line ones.
    """

    def __init__(self, builder: Builder, optimize: bool = False) -> None:
        self.arguments, self.dtype, self.lanes = builder.arguments, builder.dtype, builder.lanes
        self._together, self._slots = builder.together, [0] * HEADER
        self._alive: list[Tensor] = []
        self._free: list[_Argument] = []
        for name, kind in self.arguments:
            self._free.append((name, kind, _TYPES.get(kind, self.dtype), len(self._slots)))
            self._slots += [0] * (3 if kind == "rows" else 1)
        vars(self).update(vars(self.bind(**builder.bound)))
        llvm = _llvm()
        cpu, features = _target()
        with _lock:
            try:
                target = llvm.Target.from_triple(llvm.get_process_triple())
                machine = target.create_target_machine(cpu, features, opt=1, jit=True)
                module = llvm.parse_assembly(builder.source())
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                module.verify()
                tuning = llvm.create_pipeline_tuning_options(speed_level=1)
                passes = llvm.create_pass_builder(machine, tuning)
                if optimize:
                    pipeline = passes.getModulePassManager()
                else:
                    pipeline = llvm.create_new_module_pass_manager()
                    pipeline.add_sroa_pass()
                pipeline.run(module, passes)
                self._engine = llvm.create_mcjit_compiler(module, machine)
                self._engine.finalize_object()
            except (RuntimeError, OSError) as error:
                raise Unsupported(f"LLVM could not build the kernel ({error})") from error
        self._address = self._engine.get_function_address("kernel")
        self._run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)

    def bind(self, **values: Any) -> Kernel:
        """Return this kernel with arguments other than rows fixed, which makes calls cheaper."""
        bound = copy.copy(self)
        bound._slots, bound._alive = self._slots.copy(), self._alive.copy()
        bound._free = [argument for argument in self._free if argument[0] not in values]
        fixed = [argument for argument in self._free if argument[0] in values]
        _fill(bound._slots, bound._alive, fixed, values)
        return bound

    def __call__(self, count: int, work: float = 0, /, **values: Any) -> None:
        """Run on ``count`` members, each costing about ``work`` operations.

        Tensors that the kernel writes must be contiguous. Others are copied if they are not.
        """
        slots, alive = self._slots.copy(), self._alive.copy()
        slots[1] = count
        _fill(slots, alive, self._free, values)
        block = array.array("q", slots)
        wanted = -(-count // self._together) if count * work > PARALLEL_WORK else 1
        self._launch(block.buffer_info()[0], wanted)
        if block[2]:
            raise MemoryError("a native kernel could not allocate its working memory")

    def _launch(self, block: int, wanted: int) -> None:
        threads = torch.get_num_threads() if wanted > 1 else 1
        if threads == 1:
            self._run(block)
        elif not _forked and (parallel := _openmp()):  # OpenMP's pool does not survive a fork
            parallel(self._address, block, threads, 0)
        else:
            others = [
                threading.Thread(target=self._run, args=(block,))
                for _ in range(min(threads, wanted) - 1)
            ]
            for thread in others:
                thread.start()
            try:
                self._run(block)
            finally:
                for thread in others:
                    thread.join()
