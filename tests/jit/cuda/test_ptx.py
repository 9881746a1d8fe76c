"""Every kind of kernel becomes PTX that NVIDIA's assembler takes."""

import re
import sys

import pytest
import torch

import torchda as da
from experiments.benchmarks import cuda as report
from tests.engine.test_cuda import CASES
from torchda.core.errors import Unsupported
from torchda.jit.cuda import libdevice
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.llvm import Builder, Kernel

DTYPES = torch.float32, torch.float64


@pytest.fixture(autouse=True)
def dump(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHDA_CUDA_ON_HOST", "1")
    monkeypatch.setenv("TORCHDA_DUMP_PTX", str(tmp_path / "ptx"))
    return tmp_path / "ptx"


@pytest.fixture
def toolkit():
    if not report.find_ptxas():
        pytest.skip("no ptxas: pip install nvidia-cuda-nvcc cuda-pathfinder")
    try:
        libdevice.locate()
    except Unsupported:
        pytest.skip("no libdevice: pip install nvidia-nvvm")


def run(formula, dtype=torch.float64, fused_rounding=True):
    k = Builder(dtype, 1, OnHost())
    k.fused_rounding, column = fused_rounding, k.column("x", dtype)
    with k.members():
        column[k.first] = formula(k, column[k.first])
    Kernel(k, "formula")(1, x=torch.ones(1, dtype=dtype))


def only(folder):
    (path,) = folder.glob("*.ptx")
    return path.read_text()


def check(path):
    """Local memory is left to libdevice's sine of a large angle, and to ptxas's own spills."""
    text = path.read_text()
    assert re.findall(r"\.entry (\w+)", text) == [path.stem]
    assert ".extern" not in text and "__nvvm_reflect" not in text
    if "__cudart_i2opi" not in text:
        assert set(re.findall(r"\b(?:ld|st)\.(\w+)", text)) == {"param", "global"}
    for architecture in report.ARCHITECTURES:
        assert 0 < report.assemble(path, architecture).registers <= 255


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_primitive_assembles(dtype, dump, toolkit):
    def everything(k, x):
        for name, primitive in PRIMITIVES.items():
            if name not in ("lookup", "single"):
                y = primitive.kernel(k, *[x, x + 0.5, x * x][: primitive.python.count("{")])
                x = x + (k.where(y, 1.0, 0.0) if primitive.compares else y)
        x = k.lookup(k.constants([1.0, 2.0]), x, k.like(2.0, k.real))
        return k.round_to_single(x) if dtype == torch.float64 else x

    run(everything, dtype)
    check(*dump.glob("*.ptx"))


KINDS = {
    "strong": {"bookkeeping", "ridge"},
    "products": {"bookkeeping"},
    "stiff": {"bookkeeping"},
    "weak": {"chain_step", "chain_covariance", "model_errors"},
    "weak, driven": {"chain_step"},
    "strong, float32": {"bookkeeping"},
    "weak, float32": {"chain_step"},
}


@pytest.fixture(scope="module")
def assembled():
    return set()


@pytest.mark.parametrize("case", KINDS)
def test_every_kernel_of_a_solve_assembles(case, dump, toolkit, assembled):
    problem, solver = CASES[case]
    assert da.solve(problem(), solver, backend="cuda").trajectory_std.isfinite().all()
    paths = list(dump.glob("*.ptx"))
    assert {path.stem.rpartition("_")[0] for path in paths} >= KINDS[case]
    for path in paths:
        if path.name not in assembled:
            check(path)
            assembled.add(path.name)


def test_roots_and_quotients_are_exact(dump, toolkit):
    run(lambda k, x: k.intrinsic("sqrt", x) / k.math("sqrt", x + 1.0), torch.float32)
    assert only(dump).count("sqrt.rn.f32") == 2 and "div.rn.f32" in only(dump)
    assert not re.search("approx|ftz", only(dump))


@pytest.mark.parametrize("fused", [True, False])
def test_a_product_and_a_sum_round_once_only_where_they_may(fused, dump):
    run(lambda k, x: x * x + 3.0, fused_rounding=fused)
    assert ("fma" in only(dump)) == fused
    assert ("mul.rn.f64" in only(dump)) != fused  # which ptxas may not fuse either


def test_only_mathematical_functions_need_libdevice(dump, monkeypatch):
    libdevice.definitions.cache_clear()
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", None)
    monkeypatch.setattr(libdevice, "_FILE", "missing.bc")
    run(lambda k, x: k.intrinsic("sqrt", x))
    assert "sqrt.rn.f64" in only(dump)
    with pytest.raises(Unsupported, match=r"need libdevice.*torchda\[cuda\].*CUDA_HOME"):
        run(lambda k, x: k.math("exp", x))


def test_libdevice_is_found_in_a_toolkit(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", None)
    monkeypatch.setattr(libdevice, "_FILE", "only_here.bc")
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    (tmp_path / "only_here.bc").touch()
    assert libdevice.locate() == tmp_path / "only_here.bc"


def test_kernels_are_dumped_under_distinct_names_even_if_built_before(dump, monkeypatch):
    monkeypatch.delenv("TORCHDA_DUMP_PTX")
    problem = CASES["one member"][0]()
    da.solve(problem, backend="cuda")
    assert not dump.exists()
    monkeypatch.setenv("TORCHDA_DUMP_PTX", str(dump))
    da.solve(problem, backend="cuda")
    assert any(dump.glob("window_*.ptx"))
    run(lambda k, x: x + 1.0), run(lambda k, x: x + 2.0), run(lambda k, x: x + 1.0)
    assert len(list(dump.glob("formula_*.ptx"))) == 2


def test_a_folder_that_cannot_be_made_is_named(dump):
    dump.touch()
    with pytest.raises(OSError, match="TORCHDA_DUMP_PTX must name a folder"):
        run(lambda k, x: x + 1.0)


def test_a_strong_solve_takes_a_twentieth_of_the_launches_of_eager(monkeypatch):
    monkeypatch.delenv("TORCHDA_DUMP_PTX")
    problem = report.twin("Lorenz-63", "strong")
    eager, ours = (report.launches_per_iteration(problem, b) for b in ("eager", "cuda"))
    assert 0 < 20 * ours <= eager
