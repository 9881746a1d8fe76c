"""The inner loop as one kernel gives what the iteration in torch gives, on autograd's products."""

import pytest
import torch
from torch import nn

import torchda as da
from torchda.engine import Engine
from torchda.engine.native.whitened_flow import WhitenedFlow

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
N = 36


class Model(nn.Module):
    """With its dense layer, members run in blocks. Without, one by one."""

    def __init__(self, dense=True):
        super().__init__()
        weight = torch.randn(N, N, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
        self.register_buffer("weight", weight / 20 if dense else None)
        self.rate = nn.Parameter(torch.tensor([0.1, 0.2], dtype=torch.float64))

    def forward(self, x):
        y = x + self.rate[0] * x.roll(1, 1) * x.roll(-1, 1).sin() + self.rate[1]
        return y if self.weight is None else y + (x @ self.weight).tanh()


@pytest.fixture(autouse=True)
def launches(monkeypatch):
    """Force the looped form, and note whether each inner loop ran in the kernel."""
    found, minimize = [], WhitenedFlow.minimize

    def noting(*arguments):
        found.append(minimize(*arguments))
        return found[-1]

    def forms(engine, *_):
        return ["looped" if engine.requested == "native" else "eager"]

    monkeypatch.setattr(Engine, "_candidates", forms)
    monkeypatch.setattr(WhitenedFlow, "minimize", noting)
    return found


def problem(members=5, dense=True, dtype=torch.float64, std=0.5, seen=None, spoil=None, **options):
    generator = torch.Generator().manual_seed(members)
    background = torch.randn(members, N, generator=generator, dtype=torch.float64)
    with torch.no_grad():
        truth = da.rollout(Model(dense), da.perturb(background, 0.1, generator=generator), 3)
    values = da.perturb(truth[:, [3, 0, 2], ::2], 0.25, generator=generator)
    if spoil:
        spoil(background, values)
    observations = da.Observations(values, [3, 0, 2], std**2, range(0, N, 2), **seen or {})
    cov = da.DiagonalCovariance(0.05 + torch.rand(members, N, generator=generator) / 10)
    return da.StrongConstraint(Model(dense), observations, background, cov, **options).to(dtype)


def compare(problem, solver=None, tolerance=1e-8, **limits):
    solver = solver or da.GaussNewton(step=da.ConjugateGradient(1e-3, max_iterations=8))
    ours, theirs = (
        da.solve(problem, solver, backend=backend, **limits or {"max_iterations": 3})
        for backend in ("native", "eager")
    )
    close = {"rtol": tolerance, "atol": tolerance, "equal_nan": True}
    for name in ("x", "parameters", "cost", "status", "iterations", "jacobian_evaluations"):
        torch.testing.assert_close(getattr(ours, name), getattr(theirs, name), **close)
    torch.testing.assert_close(dict(ours.history), dict(theirs.history), **close)
    return ours


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("members", [1, 5, 7])
def test_batches(members, dense, launches):
    compare(problem(members, dense))
    assert launches and all(launches)


@pytest.mark.parametrize(("criterion", "tolerance"), [("C3", 0.02), ("C1", 0.05), ("C2", 1e-4)])
def test_members_stop_one_by_one(criterion, tolerance, launches):
    step = da.ConjugateGradient(tolerance, criterion)
    counts = compare(problem(7), da.GaussNewton(step=step)).history["inner_iterations"][:, 1:]
    assert (counts.amax(0) > counts.amin(0)).any()
    assert any(launches) == (criterion != "C2")


@pytest.mark.parametrize("search", [da.Regularization(3.0), da.SmoothDamping(2.0), da.Armijo()])
def test_damping_and_line_search(search, launches):
    compare(problem(), da.GaussNewton(search, da.ConjugateGradient(1e-3)))
    assert launches and all(launches)


@pytest.mark.parametrize("limits", [{"gtol": 0.05}, {"ftol": 1e-4}, {"xtol": 1e-3}])
def test_tolerances_of_the_outer_loop(limits):
    assert compare(problem(), **limits).converged.all()


def test_the_default_test_finds_the_direct_steps_minimum():
    ours = da.solve(problem(), da.GaussNewton(step=da.ConjugateGradient()), backend="native")
    assert ours.converged.all()
    expected = da.solve(problem(), da.GaussNewton(), backend="eager")
    torch.testing.assert_close(ours.x, expected.x, rtol=0, atol=1e-6)


def test_every_field_of_the_direction():
    directions = []
    for backend in ("native", "eager"):
        objective = problem().bind(Engine(backend), "products")
        system = da.ConjugateGradient(1e-3).system(objective, False, None)
        z = torch.linspace(-1, 1, 3 * N, dtype=torch.float64).view(3, N)
        z[1] = 0
        members = torch.tensor([0, 2, 3])
        directions.append([system.solve(members, z, z[:, 0].abs()), system.inspect(members, z, 0)])
    torch.testing.assert_close(*directions)


def test_gaps_and_a_member_with_no_data(launches):
    def spoil(_, values):
        values[0, 1], values[1, :, ::3], values[3] = torch.nan, torch.nan, torch.nan

    assert compare(problem(spoil=spoil)).cost[3] == 0
    assert all(launches)


def test_estimated_parameters_with_priors(launches):
    compare(problem(estimate={"rate": 0.01}))
    assert launches and all(launches)


@pytest.mark.parametrize(
    "options",
    [
        {"seen": {"loss": da.Huber(0.5)}},
        {"seen": {"period": 1.0}},
        {"bounds": (-1.5, 1.5)},
        {"estimate": ["rate"]},
    ],
    ids=["loss", "period", "bounds", "no prior"],
)
def test_other_costs_stay_in_torch(options, launches):
    compare(problem(2, **options), da.GaussNewton(step=da.ConjugateGradient(max_iterations=3)))
    assert not launches


@pytest.mark.parametrize("std", [0.5, 1e-8])
def test_float32_at_any_scale(std, launches):
    solver = da.GaussNewton(step=da.ConjugateGradient(0, max_iterations=4))
    ours = da.solve(
        problem(dtype=torch.float32, std=std), solver, backend="native", max_iterations=1
    )
    expected = da.solve(problem(std=std), solver, backend="eager", max_iterations=1)
    torch.testing.assert_close(ours.x.double(), expected.x, rtol=1e-4, atol=1e-4)
    assert launches and all(launches)


def test_a_member_that_is_not_finite_spoils_no_other():
    def spoil(background, _):
        background[1, 4] = torch.nan

    ours, clean = compare(problem(spoil=spoil)), compare(problem())
    assert ours.status[1] == da.Status.NONFINITE_START
    torch.testing.assert_close(ours.x[[0, 2, 3, 4]], clean.x[[0, 2, 3, 4]])

    system = da.ConjugateGradient().system(
        problem().bind(Engine("native"), "products"), False, None
    )
    z = torch.zeros(5, N, dtype=torch.float64)
    z[2, 0] = torch.inf
    direction = system.solve(torch.arange(5), z, torch.zeros_like(z[:, 0]))
    assert direction.step_norm.isfinite().tolist() == [True, True, False, True, True]
