import pytest
import torch

from torchda.engine import Binding, Engine, Point, RowFunction
from torchda.engine.interpreted import InterpretedFunction
from torchda.engine.native.function import LoopedFunction, UnrolledFunction

KINDS = {"eager": RowFunction, "unrolled": UnrolledFunction, "looped": LoopedFunction}


@pytest.fixture
def lowered():
    """Put a function on one form of one back end. A kernel that fails its check raises."""

    def lower(function, form, x, estimated=(), **options):
        theta = torch.cat([x.new_empty(0), *(p.detach().flatten().to(x) for p in estimated)])
        binding = Binding(function, "model", Point(x[:1], theta[None]), estimated, **options)
        if form == "eager":
            return RowFunction(binding)
        if form == "interpreted":
            return InterpretedFunction(binding, binding.tape())
        engine = Engine("native")
        engine.accelerated = True
        return KINDS[form](binding, engine)

    return lower


@pytest.fixture
def builds(monkeypatch, no_deferred_builds):
    """The kernels that are built during the test."""
    from torchda.jit.llvm import Kernel

    built, original = [], Kernel.__init__

    def counted(self, *args, **kwargs):
        built.append(self)
        original(self, *args, **kwargs)

    monkeypatch.setattr(Kernel, "__init__", counted)
    return built
