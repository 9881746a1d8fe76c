"""Find NVIDIA's libdevice, and take from it the mathematical functions that a kernel calls."""

from __future__ import annotations

import contextlib
import functools
import os
import re
import sys
from pathlib import Path

from torchda.core import cache
from torchda.core.errors import Unsupported

#: libdevice asks for its settings through ``__nvvm_reflect``. These are nvcc's defaults: exact
#: quotients and roots, and no flushing to zero. LLVM would answer 0, which means approximate roots.
_SETTINGS = {"__CUDA_FTZ": 0, "__CUDA_PREC_DIV": 1, "__CUDA_PREC_SQRT": 1}
_FILE = "nvvm/libdevice/libdevice.10.bc"


def locate() -> Path:
    """Return the library's file, or raise ``Unsupported``."""
    with contextlib.suppress(ImportError, RuntimeError):
        from cuda.pathfinder import find_bitcode_lib

        return Path(find_bitcode_lib("device"))
    # Writing PTX needs no more of the extra than this file.
    wheels = (root for folder in sys.path for root in sorted(Path(folder).glob("nvidia/cu*")))
    toolkits = filter(None, map(os.environ.get, ("CUDA_PATH", "CUDA_HOME")))
    for root in (*wheels, *map(Path, toolkits), Path("/usr/local/cuda")):
        if (path := root / _FILE).is_file():
            return path
    raise Unsupported(
        f"its mathematical functions need libdevice. Set CUDA_HOME to a toolkit with {_FILE}, "
        'or in a clone of torchda, run: pip install ".[cuda]"'
    )


@functools.lru_cache(64)
def definitions(names: frozenset[str]) -> str:
    """Return a module that defines these functions, and what they call, as LLVM IR."""
    import llvmlite.binding as llvm

    with cache.lock:
        module = llvm.parse_bitcode(locate().read_bytes())
        for function in module.functions:
            if not function.is_declaration:
                function.linkage = "external" if function.name in names else "internal"
        machine = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine()
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0))
        pipeline = llvm.create_new_module_pass_manager()
        pipeline.add_global_dead_code_eliminate_pass()
        pipeline.run(module, passes)
        source = str(module)
    for symbol, setting in re.findall(r'^(@\S+) = .* c"(\w+)\\00"', source, re.MULTILINE):
        if setting in _SETTINGS:
            question = rf"(tail )?call i32 @__nvvm_reflect\(.*{re.escape(symbol)}(?![\w.]).*"
            source = re.sub(question, f"add i32 0, {_SETTINGS[setting]}", source)
    return source
