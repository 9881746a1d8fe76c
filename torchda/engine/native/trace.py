"""Record one row of a function as a scalar graph.

The function runs on real numbers. Each storage that depends on the inputs gets a shadow of node
ids with the same layout, so views and in-place operations need no rules of their own. What does not
depend on the inputs is simply computed, and reaches the kernel as run-time data.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchda.engine.dispatch import Observer, storage_of, tensors_in
from torchda.engine.native import lowering
from torchda.engine.native.elementwise import truth
from torchda.engine.native.graph import MAX_NODES, Graph
from torchda.simd import Unsupported

# These read only the shape and type of their argument.
_FACTORIES = frozenset(
    "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full "
    "new_empty_strided".split()
)
_RESHAPES = frozenset({"_unsafe_view", "squeeze", "unsqueeze", "t", "transpose", "detach"})
_ESCAPES = frozenset({"numpy", "tolist", "__array__", "data_ptr", "__dlpack__", "register_hook"})


@dataclass(frozen=True)
class Trace:
    """A traced function. Its graph's inputs are named as the arguments were, and ``shared``."""

    graph: Graph
    outputs: list[int]
    shared: Tensor
    #: Equal for two traces that the same kernels serve.
    key: str
    #: The number of scalar operations.
    size: int


class _Tracer(Observer):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.graph, self.dtype = Graph(), dtype
        self.shared: list[float] = []
        self.failure: Unsupported | None = None
        self.busy = False
        self._shadows: dict[int, Tensor] = {}
        self._literal: set[int] = set()
        self._shared_ids: dict[tuple[Any, ...], Tensor] = {}
        self._alive: list[Tensor] = []  # a freed storage's address could be used again

    def tracks(self, tensor: Tensor) -> bool:
        return storage_of(tensor) in self._shadows

    def _shadow(self, tensor: Tensor) -> Tensor:
        flat = self._shadows[storage_of(tensor)]
        return flat.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def assign(self, tensor: Tensor, ids: Tensor, fresh: bool = True) -> None:
        if not self.tracks(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[storage_of(tensor)] = (
                torch.zeros(size, dtype=torch.int64, device="cpu")
                if fresh
                else self._concrete(tensor.as_strided((size,), (1,), 0)).clone()
            )
            self._alive.append(tensor)
        self._shadow(tensor).copy_(ids.reshape(tensor.shape).clone())

    def _concrete(self, tensor: Tensor) -> Tensor:
        """Numbers written in the code become constants; weights and buffers become inputs."""
        if tensor.is_complex() or tensor.layout != torch.strided or tensor.numel() > MAX_NODES:
            raise Unsupported("it uses a complex, sparse or very large tensor")
        storage = storage_of(tensor)
        values = tensor.detach().flatten().tolist()
        if storage in self._literal:
            return lowering.as_ids([self.graph.constant(v) for v in values], tensor.shape)
        key = (storage, tensor.shape, tensor.stride(), tensor.storage_offset(), tensor._version)
        if key not in self._shared_ids:
            nodes = self.graph.inputs("shared", len(values), start=len(self.shared))
            self._shared_ids[key] = lowering.as_ids(nodes, tensor.shape)
            self.shared += values
            self._alive.append(tensor)
        return self._shared_ids[key]

    def ids(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self.ids(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        if not self.tracks(value):
            return self._concrete(value)
        ids = self._shadow(value)
        if value.is_floating_point() and not (value.requires_grad and torch.is_grad_enabled()):
            return lowering.elementwise(self.graph, lambda a: a.apply("stop"), ids)
        return ids

    def _convert(self, ids: Tensor, target: torch.dtype, sources: list[Tensor]) -> Tensor:
        """Round as storing in ``target`` does."""
        if target == torch.bool:
            return lowering.elementwise(self.graph, truth, ids)
        if target == torch.float32 and self.dtype == torch.float64:
            return lowering.elementwise(self.graph, lambda a: a.apply("single"), ids)
        exact = target in (torch.int32, torch.int64) and not any(
            source.is_floating_point() for source in sources
        )
        if exact or target in (torch.float32, torch.float64):
            return ids
        raise Unsupported(f"it converts the state to {target}")

    def observe(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.busy = True
        try:
            return self._record(func, args, kwargs)
        except Unsupported as failure:
            self.failure = failure  # in case the function catches it
            raise
        finally:
            self.busy = False

    def _record(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        full_name = func.overloadpacket.__name__
        in_place = full_name.endswith("_") and not full_name.endswith("__")
        name = full_name[:-1] if in_place else full_name
        sources = tensors_in((args, kwargs))
        if name in _FACTORIES or not any(map(self.tracks, sources)):
            result = func(*args, **kwargs)
            literal = name in (*_FACTORIES, "lift_fresh") or all(
                storage_of(source) in self._literal for source in sources
            )
            for tensor in tensors_in(result):
                (self._literal.add if literal else self._literal.discard)(storage_of(tensor))
                self._alive.append(tensor)
            return result
        if name == "_local_scalar_dense":
            raise Unsupported("it reads a value into Python (`if`, `float` or `item` on a tensor)")
        if func.is_view or name in _RESHAPES:
            result = func(*args, **kwargs)
            if all(view.dtype == args[0].dtype for view in tensors_in(result)):
                return result
        if name.startswith("bitwise") and all(source.dtype == torch.bool for source in sources):
            name = name.replace("bitwise", "logical")
        if func.namespace != "aten" or not lowering.supported(name) or "out" in kwargs:
            raise Unsupported(f"it uses {func}")

        operands = []
        for schema, value in zip(func._schema.arguments, args, strict=False):
            indexes = schema.name in lowering.INDEX_ARGUMENTS or (
                name == "masked_select" and schema.name == "mask"
            )
            if indexes and any(map(self.tracks, tensors_in(value))):
                raise Unsupported(f"it uses {func} with an index that depends on the state")
            operands.append(value if indexes else self.ids(value))
        ids = lowering.lower(self.graph, name, operands, kwargs)
        if in_place and not self.tracks(args[0]):
            self.assign(args[0], operands[0], fresh=False)
        result = func(*args, **kwargs)
        self.assign(result, self._convert(ids, result.dtype, sources))
        return result


class _Escapes(TorchFunctionMode):
    """Catch the ways out of torch that bypass the dispatcher."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in (*_ESCAPES, "tensor", "as_tensor", "new_tensor") and not self.tracer.busy:
            # torch.tensor(x) is an ordinary copy, but torch.tensor([x, y]) reads the numbers.
            read = (
                args[:1] if name in _ESCAPES else [a for a in args if isinstance(a, list | tuple)]
            )
            if any(map(self.tracer.tracks, tensors_in(read))):
                self.tracer.failure = Unsupported(f"it calls `{name}` on the state")
                raise self.tracer.failure
        return func(*args, **(kwargs or {}))


def _reject_custom_derivatives(output: Tensor) -> None:
    seen, stack = set(), [output.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                raise Unsupported(f"it has its own derivative, {type(node).__name__}")
            seen.add(node)
            stack.extend(parent for parent, _ in node.next_functions)


def trace(call: Callable[..., Tensor], inputs: dict[str, Tensor], dtype: torch.dtype) -> Trace:
    """Trace ``call(*inputs.values())`` at these example values, or raise ``Unsupported``."""
    tracer = _Tracer(dtype)
    graph = tracer.graph
    with torch.enable_grad():
        leaves = [x.detach().clone().requires_grad_(x.is_floating_point()) for x in inputs.values()]
        for name, leaf in zip(inputs, leaves, strict=True):
            tracer.assign(leaf, lowering.as_ids(graph.inputs(name, leaf.numel()), leaf.shape))
        try:
            with _Escapes(tracer), tracer:
                output = call(*leaves)
        except Exception as error:
            raise tracer.failure or Unsupported(f"tracing it failed ({error})") from error
        if tracer.failure:
            raise tracer.failure
        _reject_custom_derivatives(output)
        outputs = tracer.ids(output).flatten().tolist()
    sizes = tuple(leaf.numel() for leaf in leaves)
    return Trace(
        graph,
        outputs,
        shared=torch.tensor(tracer.shared, dtype=dtype, device="cpu"),
        key=hashlib.sha256(repr((dtype, sizes, graph.nodes, outputs)).encode()).hexdigest(),
        size=sum(bool(graph.operands(node)) for node in graph.needed(outputs)),
    )
