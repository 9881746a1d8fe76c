"""Every kind of kernel becomes PTX that NVIDIA's assembler takes."""

import re
import sys

import pytest
import torch

import torchda as da
from experiments.benchmarks import cuda as report
from torchda.core.errors import Unsupported
from torchda.jit.cuda import libdevice
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.ir.primitives import PRIMITIVES
from torchda.jit.llvm import Builder, Kernel
from torchda.linalg.ridge import Ridge

DTYPES = torch.float32, torch.float64
CG = da.GaussNewton(step=da.ConjugateGradient())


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


def check(path, local=False):
    """Only the sine of a large angle and the tangents of a loop need ``local`` memory."""
    text = path.read_text()
    assert re.findall(r"\.entry (\w+)", text) == [path.stem]
    assert ".extern" not in text and "__nvvm_reflect" not in text
    spaces = set(re.findall(r"\b(?:ld|st)\.(\w+)", text))
    assert spaces - ({"local"} if local else set()) == {"param", "global"}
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
    check(*dump.glob("*.ptx"), local=True)


def driven(constraint=da.StrongConstraint, *covariances, scheme="euler"):
    model = da.Integrator(lambda x, t, u: u - x * x.flip(1), 0.1, scheme)
    seen = da.Observations([[0.9, 1.1], [1.0, 1.0]], [1, 2], 0.1)
    inputs = torch.ones(2, 2, dtype=torch.float64)
    return constraint(model, seen, [1.0, 1.2], 1.0, *covariances, inputs=inputs)


KINDS = {
    "strong, float32": (lambda: driven().to(torch.float32), None, {"bookkeeping", "ridge"}),
    "Rosenbrock": (lambda: driven(scheme="rosenbrock").to(torch.float32), None, {"window_cost"}),
    "products": (lambda: driven().to(torch.float32), CG, {"window_push", "window_pull"}),
    "weak": (lambda: driven(da.WeakConstraint, 0.1), None, {"chain_step", "chain_covariance"}),
}


@pytest.fixture(scope="module")
def assembled():
    return set()


@pytest.mark.parametrize("case", KINDS)
def test_every_kernel_of_a_solve_assembles(case, dump, toolkit, assembled):
    problem, solver, kinds = KINDS[case]
    assert da.solve(problem(), solver, backend="cuda").trajectory_std.isfinite().all()
    paths = list(dump.glob("*.ptx"))
    assert {path.stem.rpartition("_")[0] for path in paths} >= kinds
    for path in paths:
        if path.name not in assembled:
            check(path, local=case == "Rosenbrock")
            assembled.add(path.name)


def test_the_triangle_of_many_observations_assembles(dump, toolkit):
    target, ones = OnHost(), torch.ones(1, 3, 1, dtype=torch.float64)
    Ridge(ones[:, 0], 2, ones[0, 0], True, target).store_triangle(
        torch.tensor([0]), ones[..., 0], ones
    )
    check(*dump.glob("triangle_*.ptx"))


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
    with pytest.raises(Unsupported, match=r"need libdevice.*CUDA_HOME.*\.\[cuda\]"):
        run(lambda k, x: k.math("exp", x))


def test_libdevice_is_found_in_a_toolkit(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.pathfinder", None)
    monkeypatch.setattr(libdevice, "_FILE", "only_here.bc")
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    (tmp_path / "only_here.bc").touch()
    assert libdevice.locate() == tmp_path / "only_here.bc"


def test_kernels_are_dumped_under_distinct_names_even_if_built_before(dump, monkeypatch):
    monkeypatch.delenv("TORCHDA_DUMP_PTX")
    problem = driven().to(torch.float32)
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


def test_launches_do_not_grow_with_the_batch_on_a_long_record(monkeypatch):
    monkeypatch.delenv("TORCHDA_DUMP_PTX")

    def model(x, t, u):
        return x / (1 + u * x * x)

    def launches(members):
        seen = da.Observations(torch.full((100, 1), 0.3).double(), range(1, 101), 1e-4)
        background = torch.full((members, 1), 0.05).double()
        inputs = torch.full((100, 1), 0.01).double()
        problem = da.StrongConstraint(model, seen, background, 1.0, inputs=inputs)
        return report.launches_per_iteration(problem, "cuda")

    assert launches(2) == launches(4000)
