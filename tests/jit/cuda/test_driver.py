"""The calls to ``cuda.core``, against a fake that keeps CUDA's rules and runs the emulation."""

import ast
import contextlib
import importlib
import inspect
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchda as da
from torchda.core.errors import Unsupported
from torchda.jit.cuda import driver, ptx, selection, threads
from torchda.jit.cuda.emulation import OnHost

GPU = torch.device("cuda", 1)


class State(threading.local):
    context, stream = None, 0


class FakeCore:
    """``calls`` has each call by the name of the real function, with its arguments."""

    class CUDAError(Exception):
        pass

    def __init__(self):
        self.state, self.programs, self.calls, self.streams = State(), {}, {}, set()
        self.Stream = SimpleNamespace(from_handle=self.from_handle)
        self.ObjectCode = SimpleNamespace(from_ptx=self.from_ptx)

    def Device(self, *args):
        def set_current():
            self.calls["Device.set_current"] = (self,), {}
            (self.state.context,) = args

        self.calls["Device.__new__"] = (self, *args), {}
        return SimpleNamespace(set_current=set_current)

    def from_handle(self, handle):
        self.calls["Stream.from_handle"] = (handle,), {}
        return SimpleNamespace(handle=handle)

    def from_ptx(self, code):
        def get_kernel(name):
            self.calls["ObjectCode.get_kernel"] = (self, name), {}
            listed = re.search(rf"\.entry {name}\((.*?)\)", code.decode(), re.DOTALL)[1]
            widths = re.findall(r"\.param \.[ub](\d+)", listed)
            return SimpleNamespace(widths=widths, start=OnHost().load(self.programs[name]))

        self.calls["ObjectCode.from_ptx"] = (code,), {}
        return SimpleNamespace(get_kernel=get_kernel)

    def LaunchConfig(self, **kwargs):
        self.calls["LaunchConfig.__init__"] = (self,), kwargs
        return SimpleNamespace(**kwargs)

    def launch(self, stream, config, kernel, *arguments):
        self.calls["launch"] = (stream, config, kernel, *arguments), {}
        assert self.state.context == GPU.index and config.block == threads.BLOCK
        assert kernel.widths == ["64"] * len(arguments) and set(map(type, arguments)) == {int}
        self.streams.add(stream.handle)
        kernel.start(config.grid, arguments)

    @contextlib.contextmanager
    def guard(self, device):
        """As ``torch.cuda.device``, which binds no context if its device seems to be current."""
        before = self.state.context
        yield
        self.state.context = before

    def current_stream(self, device):
        assert device == GPU
        return SimpleNamespace(cuda_stream=self.state.stream)


@pytest.fixture
def fake(monkeypatch):
    """Solves keep their tensors on the CPU, and have their kernels loaded on a second GPU."""
    core = FakeCore()
    monkeypatch.setattr(driver, "_library", lambda: core)
    monkeypatch.setattr(torch.cuda, "device", core.guard)
    monkeypatch.setattr(torch.cuda, "current_stream", core.current_stream)

    class Loading(threads.Threads):
        name = "a fake GPU"

        def load(self, program):
            core.programs[ptx.entry_name(program)] = program
            return driver.OnDevice(GPU).load(program)

    target = Loading()
    monkeypatch.setattr("torchda.engine.backend.cuda_target", lambda device: target)
    return core


def test_a_solve_goes_to_the_current_stream_of_its_device_from_any_thread(fake):
    problem = da.LeastSquares(lambda x: x * x - 2, torch.linspace(1, 2, 70).double()[:, None])

    def solve(stream):
        fake.state.stream = stream
        found = da.solve(problem, backend="cuda")
        assert fake.state.context is None and fake.streams == {stream}
        fake.streams.clear()
        return found.x

    expected = da.solve(problem, backend="eager").x
    torch.testing.assert_close(solve(0), expected)
    with ThreadPoolExecutor(1) as pool:
        torch.testing.assert_close(pool.submit(solve, 2**40).result(), expected)


EMPTY = threads.Program(
    "empty", "define internal void @thread(i64, i32, i32, i32, i32) {\nret void\n}", ["i64"]
)


def launch_one(fake):
    fake.programs[ptx.entry_name(EMPTY)] = EMPTY
    driver.OnDevice(GPU).load(EMPTY)(1, [True])


def declared(core, name):
    """Return a function's signature from the package's stubs, since the compiled one has none."""
    parts = name.split(".")
    module = importlib.import_module(getattr(core, parts[0]).__module__)
    node = ast.parse(Path(module.__file__.partition(".cpython")[0] + ".pyi").read_text("utf-8"))
    for part in parts:
        node = next(child for child in node.body if getattr(child, "name", "") == part)
    for argument in ast.walk(node.args):
        argument.annotation = None
    return inspect.signature(eval(f"lambda {ast.unparse(node.args)}: None"))


def test_the_real_package_takes_the_same_calls(fake):
    core = pytest.importorskip("cuda.core", reason='no cuda.core: pip install ".[cuda]"')
    launch_one(fake)
    assert len(fake.calls) == 7 and issubclass(core.CUDAError, Exception)
    for name, (args, kwargs) in fake.calls.items():
        declared(core, name).bind(*args, **kwargs)
    # These need no driver. The handle 0 is torch's default stream.
    assert core.Stream.from_handle(0).__cuda_stream__() == (0, 0)
    config = core.LaunchConfig(**fake.calls["LaunchConfig.__init__"][1])
    assert (config.grid, config.block) == ((1, 1, 1), (threads.BLOCK, 1, 1))
    assert core.ObjectCode.from_ptx(*fake.calls["ObjectCode.from_ptx"][0]).code_type == "ptx"


def test_a_kernel_that_the_driver_refuses_is_unsupported(fake):
    def refuse(code):
        raise fake.CUDAError("CUDA_ERROR_INVALID_PTX")

    fake.ObjectCode.from_ptx = refuse
    with pytest.raises(Unsupported, match=r"could not load the kernel .*INVALID_PTX"):
        launch_one(fake)


def test_each_device_has_one_target(fake, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (99, 0))
    try:
        first, second, again = (selection.cuda_target(torch.device("cuda", i)) for i in (0, 1, 0))
    finally:
        selection._on_device.cache_clear()
    assert first is again and (first.device.index, second.device) == (0, GPU)


@pytest.mark.parametrize(
    ("capability", "hip", "message"),
    [((8, 0), None, r"\.\[cuda\]"), ((5, 2), None, "capability"), ((9, 0), "6.4", "ROCm")],
)
def test_what_is_missing_is_named(capability, hip, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.core", None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.version, "hip", hip)
    with pytest.raises(Unsupported, match=message):
        selection.cuda_target(torch.device("cuda", 7))


@pytest.mark.parametrize("on_host", ["0", "1"])
def test_auto_mentions_it_only_where_it_could_run(on_host, monkeypatch):
    monkeypatch.setenv("TORCHDA_CUDA_ON_HOST", on_host)
    backend = da.solve(da.LeastSquares(lambda x: x - 1, [0.0])).backend
    assert backend != "cuda" and backend.reason.count('backend="cuda"') == int(on_host)
