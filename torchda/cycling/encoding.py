"""Nested data as JSON and arrays, with no pickle. ``storing`` keeps a run's state this way.

Decoding imports nothing and calls nothing that the text names. It makes empty instances of the
classes in ``CLASSES``, and fills in their attributes. Any other object is left out, and is asked
for by name. ``docs/saving.md`` lists the nodes.
"""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.grids.grid import Grid
from torchda.results.gridded import grid_fields, grid_of

#: The classes whose attributes a file may hold, by name. ``files/loading.py`` lists them.
CLASSES: dict[str, type] = {}
#: The kinds of NumPy arrays that are kept as bytes: numbers, dates and durations.
NUMERIC = "biufcmM"
DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}
#: A list of whole numbers that is longer than this is kept as an array.
LONG_LIST = 64

#: The keys, positions and attribute names that lead to a value.
Path = tuple[Any, ...]


def is_listed(cls: type) -> bool:
    """Whether a file may hold instances of this very class. A subclass is the user's."""
    return CLASSES.get(cls.__name__) is cls


def _little_endian(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array.reshape(-1), array.dtype.newbyteorder("<"))


def _digest(flat: np.ndarray) -> tuple[str, bytes]:
    return flat.dtype.str, hashlib.sha256(flat.view(np.uint8).data).digest()


class Encoder:
    """Turns values into JSON nodes, and collects their arrays and objects.

    Args:
        variables: Arrays that the file holds anyway. An array with the same content refers to one.
        other: Returns the node for a value that cannot be stored, given where it lies.
    """

    def __init__(
        self, variables: Mapping[str, np.ndarray], other: Callable[[Any, Path], Any]
    ) -> None:
        self.other = other
        self.objects: list[Any] = []
        self._chunks: list[np.ndarray] = []
        self._size = 0
        self._places: dict[tuple[str, bytes], dict[str, Any]] = {
            _digest(_little_endian(array)): {"variable": name}
            for name, array in variables.items()
            if array.dtype.kind in "if"
        }
        #: By id. Each object is held, so that its id is not used again.
        self._seen: dict[int, tuple[Any, int]] = {}

    def data(self) -> np.ndarray:
        """Return the bytes of all arrays that are not among the variables."""
        return np.concatenate([np.zeros(0, np.uint8), *self._chunks])

    def encode(self, value: Any, path: Path = ()) -> Any:
        """Return the node of a value."""
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if isinstance(value, Tensor) and value.layout == torch.strided:
            return self._tensor(value)
        if kind in (list, tuple, torch.Size):
            return {"list" if kind is list else "tuple": self._items(value, path)}
        if kind is dict:
            pairs = value.items()
            return {"dict": [[self.encode(k, path), self.encode(v, (*path, k))] for k, v in pairs]}
        if kind is np.ndarray or isinstance(value, np.generic):
            return self._numpy(value, path)
        if kind is range:
            return {"range": [value.start, value.stop, value.step]}
        if kind in (torch.dtype, torch.device):
            return {kind.__name__: str(value)}
        if isinstance(value, type) and is_listed(value):
            return {"class": value.__name__}
        if is_listed(kind) or kind is Grid:
            return self._object(value, path)
        return self.other(value, path)

    def _items(self, items: Any, path: Path) -> Any:
        if len(items) > LONG_LIST and all(type(i) is int and abs(i) < 2**63 for i in items):
            return self._array(np.array(items, np.int64))
        return [self.encode(item, (*path, index)) for index, item in enumerate(items)]

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        flat = _little_endian(array)
        if (key := _digest(flat)) not in self._places:
            self._places[key] = {"offset": self._size}
            self._chunks.append(flat.view(np.uint8))
            self._size += flat.nbytes
        return {"type": flat.dtype.str, "shape": list(array.shape), **self._places[key]}

    def _numpy(self, value: Any, path: Path) -> Any:
        array = np.asarray(value)
        if array.dtype.kind in NUMERIC:
            return {"array" if isinstance(value, np.ndarray) else "scalar": self._array(array)}
        if not isinstance(value, np.ndarray):
            return self.encode(value.item(), path)
        items = self._items(array.reshape(-1).tolist(), path)
        return {"items": [items, list(array.shape), array.dtype.kind == "U"]}

    def _tensor(self, tensor: Tensor) -> dict[str, Any]:
        # The order in memory is kept, since the rounding of a product depends on it.
        strides = tensor.stride()
        own = tensor.detach()[tuple(slice(None if stride else 1) for stride in strides)]
        own = own.float() if own.dtype == torch.bfloat16 else own
        return {
            "tensor": {
                "values": self._array(own.numpy(force=True)),
                "shape": list(tensor.shape),
                "order": sorted(range(tensor.ndim), key=lambda axis: -strides[axis]),
                "dtype": str(tensor.dtype),
                "device": str(tensor.device),
            }
        }

    def _object(self, value: Any, path: Path) -> dict[str, int]:
        if id(value) not in self._seen:
            cls, index = type(value), len(self.objects)
            self._seen[id(value)] = value, index
            self.objects.append(None)
            attributes = {
                name: self.encode(item, (*path, name))
                for name, item in (grid_fields(value) if cls is Grid else vars(value)).items()
                if not isinstance(getattr(cls, name, None), functools.cached_property)
            }
            self.objects[index] = {"class": cls.__name__, "attributes": attributes}
        return {"object": self._seen[id(value)][1]}


class Decoder:
    """Inverts ``Encoder``. A node that was edited raises LookupError, TypeError or ValueError.

    Args:
        variables: The file's arrays, by name.
        data: ``Encoder.data``.
        objects: ``Encoder.objects``.
        other: Returns the value for the content of a node ``{"supplied": ...}``.
        on_cpu: Whether tensors stay on the CPU, wherever they were.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        data: np.ndarray,
        objects: list[Any],
        other: Callable[[Any], Any],
        on_cpu: bool,
    ) -> None:
        self.variables, self.data, self.objects, self.on_cpu = variables, data, objects, on_cpu
        self._made: dict[int, Any] = {}
        self._other = other

    def decode(self, node: Any) -> Any:
        """Return the value of a node."""
        if node is None or isinstance(node, bool | int | float | str):
            return node
        ((kind, content),) = node.items()
        # Kept on self, this table would be a reference cycle that holds the file's arrays.
        readers: dict[str, Callable[[Any], Any]] = {
            "float": float,
            "list": self._items,
            "tuple": lambda items: tuple(self._items(items)),
            "dict": lambda pairs: {self.decode(k): self.decode(v) for k, v in pairs},
            "range": lambda ends: range(*ends),
            "dtype": DTYPES.__getitem__,
            "device": lambda name: torch.device("cpu" if self.on_cpu else name),
            "array": self._array,
            "scalar": lambda array: self._array(array)[()],
            "items": self._array_of_items,
            "tensor": self._tensor,
            "class": _listed,
            "object": self._object,
            "supplied": self._other,
        }
        if kind not in readers:
            raise ValueError(f"it has a node of the unknown kind {kind!r}")
        return readers[kind](content)

    def _items(self, items: Any) -> list[Any]:
        if isinstance(items, dict):
            return list(self._array(items).tolist())
        return [self.decode(item) for item in items]

    def _array_of_items(self, content: Any) -> np.ndarray:
        nodes, shape, is_text = content
        items = self._items(nodes)
        array = np.fromiter(items, object, len(items)).reshape(shape)
        return array.astype(str) if is_text else array

    def _array(self, node: Any) -> np.ndarray:
        dtype, shape = np.dtype(node["type"]), tuple(node["shape"])
        if dtype.kind not in NUMERIC:
            raise ValueError(f"it has an array of the type {dtype}")
        if "variable" in node:
            flat = np.asarray(self.variables[node["variable"]])
        else:
            start = node["offset"]
            flat = self.data[start : start + math.prod(shape) * dtype.itemsize].view(dtype)
        return np.array(flat.reshape(shape), dtype.newbyteorder("="), order="C")

    def _tensor(self, node: Any) -> Tensor:
        tensor, order = torch.from_numpy(self._array(node["values"])), node["order"]
        tensor = tensor.permute(order).contiguous().permute(np.argsort(order).tolist())
        device = "cpu" if self.on_cpu else node["device"]
        return tensor.to(device, DTYPES[node["dtype"]]).expand(node["shape"])

    def _object(self, index: int) -> Any:
        node = self.objects[index]
        if index not in self._made and node["class"] == "Grid":
            self._made[index] = grid_of({k: self.decode(v) for k, v in node["attributes"].items()})
        if index not in self._made:
            cls = _listed(node["class"])
            made: Any = object.__new__(cls)
            self._made[index] = made
            for name, item in node["attributes"].items():
                if name.startswith("__") or callable(getattr(cls, name, None)):
                    self._require_supplied(cls, name, item)
                vars(made)[name] = self.decode(item)
        return self._made[index]

    @staticmethod
    def _require_supplied(cls: type, name: str, node: Any) -> None:
        """Only the user may put something in place of a method."""
        if not isinstance(node, dict) or "supplied" not in node:
            raise ValueError(f"it replaces {cls.__name__}.{name}")


def _listed(name: str) -> type:
    if name not in CLASSES:
        raise ValueError(f"it names the class {name!r}, which this torchda does not store")
    return CLASSES[name]
