"""Turn a ``Program`` into PTX with LLVM's own back end, and write it out on request."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

import torch

from torchda.core import cache
from torchda.core.errors import Unsupported
from torchda.jit.cuda import libdevice
from torchda.jit.cuda.threads import Program, Start
from torchda.jit.llvm.instructions import FunctionBuilder, Value

#: The driver compiles PTX for any later GPU, also for one that LLVM does not know. No kernel would
#: gain from newer instructions, so one PTX serves them all, and old drivers too.
CAPABILITY = 6, 0
#: The special registers behind the last four parameters of ``@thread``.
_REGISTERS = "ctaid", "nctaid", "tid", "ntid"


def entry_name(program: Program) -> str:
    """Return the kernel's name, with a digest that tells it from others of its kind."""
    digest = hashlib.sha256(program.source.encode()).hexdigest()[:10]
    return re.sub(r"\W", "_", f"{program.name}_{digest}", flags=re.ASCII)


def _entry(program: Program, name: str) -> str:
    """Define the kernel. Its pointers are to global memory, which LLVM infers for every access."""
    k = FunctionBuilder(torch.float64, 1, "nounwind")
    declared: list[str] = []
    passed: list[Value | str] = []
    for i, kind in enumerate(program.parameters):
        given = f"{'ptr addrspace(1)' if kind == 'ptr' else kind} %p{i}"
        declared.append(given)
        passed.append(k.emit(kind, f"addrspacecast {given} to ptr") if kind == "ptr" else given)
    passed += [k.call(f"llvm.nvvm.read.ptx.sreg.{r}.x", type="i32") for r in _REGISTERS]
    k.call_defined("thread", *passed)
    # It does not declare the size of a block, since ptxas then spills registers for occupancy.
    signature = f"ptx_kernel void @{name}({', '.join(declared)})"
    return "\n".join((*k.definitions.values(), k.function(signature)))


def to_ptx(program: Program) -> str:
    """Return PTX whose one entry has the ``entry_name``, or raise ``Unsupported``."""
    import llvmlite.binding as llvm

    name = entry_name(program)
    # With one lane every access is aligned, and one that does not say so is split into bytes.
    source = re.sub(r", align 1$", "", program.source, flags=re.MULTILINE)
    functions = frozenset(re.findall(r"^declare \w+ @(__nv_\w+)", source, re.MULTILINE))
    with cache.lock:
        try:
            llvm.initialize_all_targets()
            llvm.initialize_all_asmprinters()
            target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
            architecture = "sm_{}{}".format(*CAPABILITY)
            machine = target.create_target_machine(architecture, opt=1, codemodel="default")
            sources = [f"{source}\n{_entry(program, name)}"]
            sources += [libdevice.definitions(functions)] if functions else []
            module, *libraries = map(llvm.parse_assembly, sources)
            for part in (module, *libraries):
                part.triple, part.data_layout = machine.triple, str(machine.target_data)
            for library in libraries:
                module.link_in(library)
            for function in functions:
                module.get_function(function).linkage = "internal"
            module.verify()
            passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
            passes.getModulePassManager().run(module, passes)
            return str(machine.emit_assembly(module))
        except Unsupported:
            raise
        except (RuntimeError, OSError) as error:
            raise Unsupported(f"LLVM could not write the kernel as PTX ({error})") from error


def dumping(program: Program, start: Start, ptx: str | None = None) -> Start:
    """Return a ``start`` that first writes the PTX to ``$TORCHDA_DUMP_PTX``, unless it is there.

    Kernels are cached, so one may have been built before the variable was set.
    """
    name = entry_name(program)

    def dump_and_start(blocks: int, arguments: Sequence[int]) -> None:
        nonlocal ptx
        folder = os.environ.get("TORCHDA_DUMP_PTX")
        if folder and not (path := Path(folder, f"{name}.ptx")).exists():
            ptx = ptx or to_ptx(program)
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(ptx, "utf-8")
            except OSError as error:
                raise OSError(
                    f"TORCHDA_DUMP_PTX must name a folder that can be written, but it is "
                    f"{folder!r} ({error})"
                ) from error
        start(blocks, arguments)

    return dump_and_start
