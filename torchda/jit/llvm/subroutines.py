"""Functions that a kernel calls, and that depend on nothing but their arguments.

Such are the transposition of rows, ``exp``, and a matrix product of some shape. The kernels of a
problem have many in common, and ``host`` compiles each only once.
"""

from __future__ import annotations

from collections.abc import Callable

from torchda.jit.llvm.instructions import FunctionBuilder, Subroutine, Value


def call_subroutine(
    k: FunctionBuilder,
    name: str,
    write: Callable[..., Value | None],
    *arguments: Value,
    type: str = "void",
) -> Value:
    """Call the function ``name``, whose body ``write(builder, *parameters)`` writes at first use.

    ``write`` returns the function's result, which has this ``type``.
    """
    symbol = f"@{name}"
    if symbol not in k.definitions:
        helper = k.helper()
        parameters = [Value(helper, a.type, f"%a{i}") for i, a in enumerate(arguments)]
        result = write(helper, *parameters)
        signature = f"{type} {symbol}({', '.join(map(str, parameters))})"
        k.definitions[symbol] = helper.function(f"internal {signature} noinline", result)
        k.subroutines.append(Subroutine(name, signature, k.definitions[symbol]))
    return k.call_defined(name, *arguments, type=type)
