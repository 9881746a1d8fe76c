"""A device that keeps its numbers in the host's memory, and obeys CUDA's rules on mixing devices.

It is a back end of torch's dispatcher, so its tensors are plain ones, and autograd, ``vmap`` and
dispatch modes lie above it as they do above CUDA. Importing it changes torch for good, so only a
process of its own may do that.
"""

import collections
import contextlib
import functools
import sys

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch.autograd.set_multithreading_enabled(False)  # it has no streams for autograd's threads

DEVICE, CPU = torch.device("standin", 0), torch.device("cpu")
#: The CPU's kernels of these touch no numbers, and so serve any device.
METADATA = set(
    "as_strided view _reshape_alias unfold view_as_real view_as_complex set_ is_set_to".split()
)
#: These take indices on the CPU, and copy them.
INDEXING = {"index", "index_put_", "_index_put_impl_"}
#: On CUDA these read a result back: a number, a size, or the status of a factorization.
READS_BACK = set(
    "_local_scalar_dense equal nonzero masked_select bincount _unique2 unique_dim histc "
    "unique_consecutive repeat_interleave _linalg_eigh _linalg_svd linalg_eig".split()
)


class Copies:
    """Counts of copies to the device and from it, by the line of torchda that caused them."""

    def __init__(self):
        self.up, self.down = collections.Counter(), collections.Counter()


_counting = []


@contextlib.contextmanager
def counting():
    _counting.append(copies := Copies())
    try:
        yield copies
    finally:
        _counting.remove(copies)


def _count(direction):
    frame = sys._getframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        passes_on = frame.f_code.co_name in ("observe", "__torch_dispatch__", "__torch_function__")
        if module.startswith("tests.") and module != __name__:
            return  # a test's own, or its model's
        if module.startswith("torchda.") and not passes_on:
            for copies in _counting:
                getattr(copies, direction)[f"{module}:{frame.f_lineno}"] += 1
            return
        frame = frame.f_back


def _storage_on_device(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host, storage.views = host, {}
    return storage


def _set(tensor, storage, like):
    """Lay a tensor over a storage, unseen by autograd."""
    _set_storage(_CPU_KEYS, tensor, storage, like.storage_offset(), like.shape, like.stride())
    if like.is_conj():
        torch._C._set_conj(tensor, True)
    if like.is_neg():
        torch._C._set_neg(tensor, True)
    return tensor


_CPU_KEYS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_set_storage = torch.ops.aten.set_.source_Storage_storage_offset.redispatch


def _adopt(tensor, host):
    """Make a tensor on the device show the numbers of one on the host."""
    storage = _storage_on_device(host.untyped_storage())
    storage.views[_layout(host)] = host
    return _set(tensor, storage, host)


def _layout(t):
    return t.dtype, t.storage_offset(), t.shape, t.stride(), t.is_conj(), t.is_neg()


def _on_device(value):
    if isinstance(value, tuple | list):
        return (
            type(value)(map(_on_device, value))
            if type(value) is list
            else tuple(map(_on_device, value))
        )
    if not isinstance(value, torch.Tensor):
        return value
    return _adopt(torch._C._acc.create_empty_tensor((0,), value.dtype), value)


def _on_host(tensor):
    storage = tensor.untyped_storage()
    host = getattr(storage, "host", None)
    if host is not None and (view := storage.views.get(_layout(tensor))) is not None:
        return view
    blank = torch.empty(0, dtype=tensor.dtype, device=CPU)
    return _set(blank, blank.untyped_storage() if host is None else host, tensor)


def _check(name, args, near, written):
    """Raise or count as CUDA would, for an operation that has the tensors ``near`` on the CPU."""
    if name == "copy_":
        _count("down" if args[0].is_cpu else "up")
        return
    if name in INDEXING:
        if args[0].is_cpu:
            raise RuntimeError("indices should be either on cpu or on the device of the tensor")
        indices = [index for index in args[1] if index is not None and index.is_cpu]
        near = [tensor for tensor in near if not any(tensor is index for index in indices)]
        for _ in indices:
            _count("up")
    takes_numbers = name not in ("cat", "index_select", "gather", "searchsorted", "dot")
    if any(t.ndim or not takes_numbers for t in near) or any(t.is_cpu for t in written):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")


def _kernel(op):
    name, schema = op.overloadpacket.__name__, op._schema.arguments
    writes = [(i, a.name) for i, a in enumerate(schema) if a.alias_info and a.alias_info.is_write]

    takes_numbers = torch._C._should_allow_numbers_as_tensors(name)
    operands = [i for i, a in enumerate(schema) if str(a.type) == "Tensor" and not takes_numbers]

    def run(*args, **kwargs):
        near, hosts = [], {}

        def lowered(value):
            if isinstance(value, torch.Tensor):
                if value.is_cpu:
                    near.append(value)
                    return value
                if id(value) not in hosts:
                    hosts[id(value)] = _on_host(value)
                return hosts[id(value)]
            if isinstance(value, list | tuple):
                return [lowered(item) for item in value]
            if isinstance(value, _Generator) and value._cdata not in _generators:
                raise RuntimeError("Expected a 'standin' device type for generator but found 'cpu'")
            return CPU if isinstance(value, torch.device) else value

        given, options = lowered(args), {key: lowered(value) for key, value in kwargs.items()}
        for i in operands:  # in x | True, torch has wrapped the number, and unwraps it for Python
            if i < len(given) and isinstance(given[i], int | float | complex):
                dtype = torch.result_type(next(iter(hosts.values())), given[i])
                given[i] = torch.tensor(given[i], dtype=dtype, device=CPU)
        written = [args[i] if i < len(args) else kwargs[key] for i, key in writes]
        written = [t for w in written for t in (w if isinstance(w, list) else [w]) if t is not None]
        if near:
            _check(name, args, near, written)
        masks = name in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        if name in READS_BACK or masks:
            _count("down")
        result = op(*given, **options)
        for tensor in written:  # it may have been resized
            host = hosts.get(id(tensor))
            if host is not None and (host.shape, host.data_ptr()) != (
                tensor.shape,
                tensor.data_ptr(),
            ):
                _adopt(tensor, host)
        if not written or result is None:
            return _on_device(result)
        returned = op._schema.returns
        if not returned[0].alias_info:
            return _on_device(result)
        return written[0] if len(returned) == 1 else tuple(written)

    return run


def _register():
    library = torch.library.Library("aten", "IMPL")
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    names = [n for n in torch._C._dispatch_get_all_op_names() if n.startswith("aten::")]
    for full in names:
        name, _, overload = full.removeprefix("aten::").partition(".")
        if has(full, "CPU") or full in (
            "aten::copy_",
            "aten::convolution",
            "aten::convolution_backward",
        ):
            library.impl(full, _deferred(name, overload or "default"), "PrivateUse1")
    return library


def _deferred(name, overload):
    @functools.cache
    def kernel():
        op = getattr(getattr(torch.ops.aten, name), overload)
        return functools.partial(op.redispatch, _CPU_KEYS) if name in METADATA else _kernel(op)

    return lambda *args, **kwargs: kernel()(*args, **kwargs)


_library = _register()

# A back end in Python can have neither generators nor an allocator, so torch gets help with both.
_Generator, _generators = torch.Generator, {}


class _AnyGenerator(type(_Generator)):
    def __instancecheck__(cls, value):
        return isinstance(value, _Generator)


class Generator(_Generator, metaclass=_AnyGenerator):
    """It draws the CPU's numbers, so that random solvers can be compared."""

    def __new__(cls, device="cpu"):
        if torch.device(device).type != DEVICE.type:
            return _Generator(device)
        generator = super().__new__(cls)
        _generators[generator._cdata] = generator
        return generator

    def __init__(self, device):
        pass

    device = DEVICE


def _cloned(storage, clone=torch.UntypedStorage.clone):
    return _storage_on_device(clone(storage.host)) if hasattr(storage, "host") else clone(storage)


torch.Generator, torch.UntypedStorage.clone = Generator, _cloned
