"""No path asks for a factorization on which PyTorch would loop over a CUDA batch, or raise."""

import re
from pathlib import Path

import pytest
import torch

import torchda as da
from tests.api.solvers import PAIRS, Pendulum, noise, solve
from torchda.core import factorizations
from torchda.jit.ir.dispatch import Observer

#: Stands for the real limit, which only a slow test would reach.
EIGH_BATCH = 2
MEMBERS, OUTPUTS = 3, 260


class Limits(Observer):
    def __init__(self):
        super().__init__()
        self.past = []

    def observe(self, func, args, kwargs):
        name = func.overloadpacket.__name__
        if re.search("qr|svd|pinv|eig|lstsq|householder", name) and "sqrt" not in name:
            count, (m, n) = args[0].shape[:-2].numel(), args[0].shape[-2:]
            batched = {
                "geqrf": m <= 256,
                "linalg_qr": m <= 256 and "r" in args[1:],
                "_linalg_svd": max(m, n) <= 32,
                "linalg_pinv": max(m, n) <= 32,
                "_linalg_eigh": count <= EIGH_BATCH,
            }
            if count > 1 and not batched.get(name):
                self.past.append((name, tuple(args[0].shape)))
        return func(*args, **kwargs)


@pytest.fixture
def check(monkeypatch):
    """Run ``results`` by the forms for CUDA, which must keep the limits and equal LAPACK."""

    def run(results):
        with monkeypatch.context() as plain:
            plain.setattr(factorizations, "QR_ROWS", 0)
            plain.setattr(factorizations, "SVD_SIZE", 0)
            expected = results()
        monkeypatch.setattr(factorizations, "EIGH_BATCH", EIGH_BATCH)
        with Limits() as limits:
            found = results()
        assert not limits.past and all(part.isfinite().all() for part in found)
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)

    return run


def problem(kind, outputs=OUTPUTS, prior=0.1, **options):
    start, operator = 0.5 + 0.1 * noise(MEMBERS, 2), noise(outputs, 2, seed=1)
    values = 0.5 * operator.sum(1) + noise(MEMBERS, 2, outputs, seed=2)
    if kind == "least_squares":
        return da.LeastSquares(lambda x, y: (x @ operator.T)[:, None] - y, start, args=(values,))
    given = Pendulum(0.1), da.Observations(values, [1, 2], 1.0, operator=operator), start, prior
    options = {"estimate": {"drag": 0.01}} | options
    if kind == "weak":
        return da.WeakConstraint(*given, 0.01, **options)
    return da.StrongConstraint(*given, **options)


def test_only_one_module_calls_these_factorizations():
    call = re.compile(r"(torch|torch\.linalg)\.(qr|geqrf|or[gm]qr|svd|pinv|lstsq|eig|matrix_rank)")
    sources = Path(da.__file__).parent.rglob("*.py")
    found = [path.name for path in sources if call.search(path.read_text(encoding="utf-8"))]
    assert found == ["factorizations.py"]


def test_the_watch_sees_plain_calls():
    tall = noise(3, 300, 3)
    with Limits() as limits:
        torch.linalg.qr(tall, mode="r"), torch.linalg.qr(tall[:, :3]), torch.geqrf(tall)
        torch.linalg.svdvals(tall), torch.linalg.pinv(tall), torch.linalg.eigvalsh(tall[:, :3])
    assert len(limits.past) == 6


@pytest.mark.parametrize("name, kind", [pair for pair in PAIRS if pair[0] != "LETKF"])
def test_solvers(name, kind, check):
    options = {} if name in ("EnKF", "EnKS", "IEnKS") else {"max_iterations": 1}
    check(lambda: [solve(name, problem(kind), backend="eager", **options).x])


@pytest.mark.parametrize("solver", [da.GaussNewton(), da.LMEnKS(4)])
def test_many_unknowns_and_few_observations(solver, check):
    def results():
        seen = da.Observations(noise(MEMBERS, 1, 3), [1], 1.0, operator=[0, 1, 2])
        cov = da.LowRankCovariance(noise(MEMBERS, 200, 4), 1.0)
        posed = da.StrongConstraint(lambda x: x.roll(1, -1), seen, noise(MEMBERS, 200), cov)
        generator = torch.Generator().manual_seed(0)
        return [da.solve(posed, solver, backend="eager", max_iterations=1, generator=generator).x]

    check(results)


@pytest.mark.parametrize(
    "kind, options",
    [
        ("strong", {}),
        ("strong", {"prior": None}),
        ("strong", {"shared": ["drag"]}),
        ("weak", {"insert_observations": True}),
        ("weak", {"shared": ["drag"]}),
    ],
)
def test_posteriors_and_likelihoods(kind, options, check):
    def results():
        found = solve("GN", problem(kind, **options), backend="eager")
        return [found.std, found.trajectory_std, found.covariance(), found.log_likelihood]

    check(results)


def test_calibration(check):
    def results():
        found = solve("GN", problem("strong", estimate=None), backend="eager", calibrate=["cov"])
        return [found.variance_factors["cov"], found.variance_factor_std["cov"]]

    check(results)


@pytest.mark.parametrize(
    "method, posed, options",
    [
        (da.LETKF(4, rotate=True, localization=da.GaspariCohn(2.0)), {"operator": None}, {}),
        (da.EnVar(4, rotate=True), {}, {"window": 1}),
        (da.GaussNewton(), {}, {"window": 1, "carry_covariance": True}),
        (da.GaussNewton(), {"prior": None}, {"window": 1, "carry_covariance": True}),
        (da.GaussNewton(), {"outputs": 3}, {"window": 1, "carry_covariance": True, "rank": 1}),
    ],
)
def test_cycled_runs(method, posed, options, check):
    def results():
        if "operator" in posed:  # localization needs observations that have a place
            seen = da.Observations(noise(MEMBERS, 2, 2), [1, 2], 1.0)
            record = da.StrongConstraint(Pendulum(), seen, noise(MEMBERS, 2), 0.1)
        else:
            record = problem("strong", **posed)
        generator = torch.Generator().manual_seed(0)
        return [da.cycle(record, method, backend="eager", generator=generator, **options).mean]

    check(results)
