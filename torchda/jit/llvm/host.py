"""The host CPU as a ``Target``: its vector width, its memory, LLVM's JIT and torch's threads."""

from __future__ import annotations

import array
import ctypes
import functools
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchda.core import cache
from torchda.core.errors import Unsupported
from torchda.jit.llvm import functions, python_calls
from torchda.jit.llvm.instructions import FLAG, INDEX, Array, FunctionBuilder, Value
from torchda.jit.llvm.target import COUNT, FAILED, IN_PYTHON, NO_MEMORY, Launch, Module, Target

#: Waking other threads costs about as much as this many operations on one number.
PARALLEL_WORK = 400_000
#: The bytes from which glibc maps a request anew, where small pages take long to fault in.
REMAPPED = 2**25

_forked = False

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: globals().update(_forked=True))


def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite is unusable ({error})") from error
    return llvm


@functools.cache
def _processor() -> tuple[str, str]:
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


@functools.cache
def _flags(features: str) -> frozenset[str]:
    return frozenset(features.split(","))


@functools.cache
def _openmp() -> Any:
    """The entry to torch's own thread pool. A second would compete with its spinning threads."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


class Host(Target):
    """Each thread allocates its own scratch, and claims members until none is left."""

    name = "the CPU"
    # Without a frame pointer LLVM does not align the stack, and spills straddle cache lines.
    attributes = 'nounwind "min-legal-vector-width"="512" "frame-pointer"="all"'

    def holds(self, tensor: Tensor) -> bool:
        return tensor.is_cpu

    def lanes(self, dtype: torch.dtype, registers: int = 1) -> int:
        """Return how many numbers fit in so many of this processor's vector registers."""
        flags = _flags(_processor()[1])
        bits = 256 if "+avx" in flags else 128
        return registers * (512 if "+avx512f" in flags else bits) // torch.finfo(dtype).bits

    def math(self, name: str, *values: Value) -> Value:
        return functions.call(name, *values)

    @contextmanager
    def scratch(self, block: Array, size: Value, alignment: int) -> Iterator[Value]:
        k = size.builder
        k.definitions["@malloc"] = "declare noalias ptr @malloc(i64)"
        memory = k.emit("ptr", f"call ptr @malloc({size})")
        with k.when(k.emit(FLAG, f"icmp eq {memory}, null")):
            block[FAILED] = NO_MEMORY
        with k.when(k.emit(FLAG, f"icmp ne {memory}, null")):
            address, page = k.emit(INDEX, f"ptrtoint {memory} to i64"), mmap.PAGESIZE
            if (advice := getattr(mmap, "MADV_HUGEPAGE", None)) is not None:
                with k.when(size > REMAPPED):
                    start = k.emit("ptr", f"inttoptr {(address / page + 1) * page} to ptr")
                    k.call("madvise", start, size - 2 * page, f"i32 {advice}", type="i32")
            yield Array(memory, "i8").at((0 - address) & (alignment - 1)).pointer
            k.call("free", memory)

    @contextmanager
    def members(self, k: FunctionBuilder, together: int) -> Iterator[Value]:
        head = k.label()
        first = k.emit(INDEX, f"atomicrmw add ptr %block, i64 {together} monotonic")
        with k.when(first < k.count, repeat=head):
            yield first

    def compile(self, module: Module) -> Launch:
        return _HostKernel(machine_code(module.source, "kernel", module.optimize)).launch


class MachineCode:
    """A compiled function from a pointer to an integer."""

    def __init__(self, engine: Any, name: str) -> None:
        # The engine owns the memory that the address points to.
        self._engine, self.address = engine, engine.get_function_address(name)
        self.run = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self.address)

    def __call__(self, pointer: int) -> int:
        return int(self.run(pointer))


def machine_code(source: str, name: str, optimize: bool) -> MachineCode:
    """Compile a module for this processor, and return its function ``name``."""
    llvm = _llvm()
    cpu, features = _processor()
    with cache.lock:
        try:
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(cpu, features, opt=1, jit=True)
            module = llvm.parse_assembly(source)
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
            engine = llvm.create_mcjit_compiler(module, machine)
            engine.finalize_object()
        except (RuntimeError, OSError) as error:
            raise Unsupported(f"LLVM could not build the kernel ({error})") from error
    return MachineCode(engine, name)


class _HostKernel:
    def __init__(self, code: MachineCode) -> None:
        self._code, self._address, self._run = code, code.address, code.run

    def launch(self, slots: list[int], together: int, work: float) -> None:
        block, count = array.array("q", slots), slots[COUNT]
        address = block.buffer_info()[0]
        threads = (
            torch.get_num_threads() if count > together and count * work > PARALLEL_WORK else 1
        )
        if threads == 1:
            self._run(address)
        elif not _forked and (parallel := _openmp()):  # OpenMP's pool does not survive a fork
            parallel(self._address, address, threads, 0)
        else:
            others = [
                threading.Thread(target=self._run, args=(address,))
                for _ in range(min(threads, -(-count // together)) - 1)
            ]
            for thread in others:
                thread.start()
            try:
                self._run(address)
            finally:
                for thread in others:
                    thread.join()
        if block[FAILED] == IN_PYTHON:
            raise python_calls.failure()
        if block[FAILED]:
            raise MemoryError("a native kernel could not allocate its working memory")


HOST = Host()
vector_lanes = HOST.lanes
