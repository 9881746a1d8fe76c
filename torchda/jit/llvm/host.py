"""The host CPU as a ``Target``: its vector width, its memory, LLVM's JIT and torch's threads."""

from __future__ import annotations

import array
import ctypes
import functools
import mmap
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchda.core import cache
from torchda.core.errors import Unsupported
from torchda.jit.llvm import functions, python_calls
from torchda.jit.llvm.instructions import FLAG, INDEX, Array, FunctionBuilder, Subroutine, Value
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
        # The optimizer would fit a subroutine to its callers, so then none is shared.
        shared = () if module.optimize else module.subroutines
        return _HostKernel(machine_code(module.source, "kernel", module.optimize, shared)).launch


class MachineCode:
    """A compiled function from a pointer to an integer, which may call code in ``libraries``."""

    def __init__(
        self, engine: Any, name: str, exported: Sequence[Subroutine], libraries: list[MachineCode]
    ) -> None:
        # The engines own the memory that the addresses point to.
        self._engine, self._libraries = engine, libraries
        self.address = engine.get_function_address(name)
        self.exported = {s: engine.get_function_address(s.name) for s in exported}
        self.run = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(self.address)

    def __call__(self, pointer: int) -> int:
        return int(self.run(pointer))


#: The code that has each subroutine, by processor, for as long as some kernel keeps that code.
_libraries = weakref.WeakValueDictionary[tuple[tuple[str, str], Subroutine], MachineCode]()


def _execution_engine(llvm: Any, module: Any, optimize: bool) -> Any:
    """Run the passes on a module, and return the engine that will turn it into machine code."""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*_processor(), opt=1, jit=True)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    if optimize:
        pipeline = passes.getModulePassManager()
    else:
        pipeline = llvm.create_new_module_pass_manager()
        pipeline.add_sroa_pass()
    pipeline.run(module, passes)
    return llvm.create_mcjit_compiler(module, machine)


def machine_code(
    source: str, name: str, optimize: bool, shared: Sequence[Subroutine] = ()
) -> MachineCode:
    """Compile a module for this processor, and return its function ``name``.

    Its ``shared`` subroutines are linked from earlier code that has them, or serve later code.
    """
    llvm, processor = _llvm(), _processor()
    with cache.lock:
        linked = {s: code for s in shared if (code := _libraries.get((processor, s)))}
        own = [subroutine for subroutine in shared if subroutine not in linked]
        for subroutine in linked:
            source = source.replace(subroutine.definition, f"declare {subroutine.signature}")
        try:
            module = llvm.parse_assembly(source)
            for subroutine in own:
                module.get_function(subroutine.name).linkage = "external"
            engine = _execution_engine(llvm, module, optimize)
            for subroutine, library in linked.items():
                address = library.exported[subroutine]
                engine.add_global_mapping(module.get_function(subroutine.name), address)
            engine.finalize_object()
        except (RuntimeError, OSError) as error:
            raise Unsupported(f"LLVM could not build the kernel ({error})") from error
        code = MachineCode(engine, name, own, list(linked.values()))
        _libraries.update({(processor, subroutine): code for subroutine in own})
    return code


class _HostKernel:
    def __init__(self, code: MachineCode) -> None:
        self._code, self._address, self._run = code, code.address, code.run

    def launch(self, slots: list[int], together: int, work: float) -> None:
        block, count = array.array("q", slots), slots[COUNT]
        address = block.buffer_info()[0]
        in_parallel = count > together and count * work > PARALLEL_WORK
        threads = torch.get_num_threads() if in_parallel else 1
        if threads == 1:
            self._run(address)
        elif not _forked and (parallel := _openmp()):  # OpenMP's pool does not survive a fork
            parallel(self._address, address, threads, 0)
        else:
            self._run_in_new_threads(address, min(threads, -(-count // together)))
        if block[FAILED] == IN_PYTHON:
            raise python_calls.failure()
        if block[FAILED]:
            raise MemoryError("a native kernel could not allocate its working memory")

    def _run_in_new_threads(self, address: int, threads: int) -> None:
        """The calling thread is one of the ``threads``."""
        others = [threading.Thread(target=self._run, args=(address,)) for _ in range(threads - 1)]
        for thread in others:
            thread.start()
        try:
            self._run(address)
        finally:
            for thread in others:
                thread.join()


HOST = Host()
vector_lanes = HOST.lanes
