"""Hybrid 4D-EnVar, against its closed form and in a twin experiment."""

import pickle

import numpy as np
import pytest
import torch

import torchda as da
from experiments.hybrid_envar import Twin
from torchda.cycling.taper_root import TaperRoot

N, MEMBERS = 12, 5
TAPER = da.GaspariCohn(4, period=N)


def step(x):
    return 0.7 * x.roll(1, -1) + 0.4 * x


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def observations(rows=slice(None)):
    values = noise(2, 6, 4)
    values[1, 1, 2] = torch.nan
    return da.Observations(values[:, rows], range(1, 7)[rows], 0.5, operator=[0, 3, 4, 9])


def test_a_lone_member_has_the_likelihood_that_it_has_in_a_batch():
    static, first = da.FFTCovariance(N, 1.0, 0.7), noise(2, MEMBERS, N, seed=1)
    both = da.StrongConstraint(step, observations(slice(1)), first.mean(1), static)
    alone, together = (
        da.cycle(problem, da.EnVar(MEMBERS), ensemble=first[: problem.count], backend="eager")
        for problem in (both.select([0]), both)
    )
    torch.testing.assert_close(alone.log_likelihood, together.log_likelihood[:1])


@pytest.mark.parametrize(
    ("weight", "solver"), [(0.0, None), (0.6, None), (0.6, da.GaussNewton()), (1.0, None)]
)
def test_a_window_is_the_best_linear_estimate_with_the_hybrid_covariance(weight, solver):
    static, first = da.FFTCovariance(N, 1.0, 0.7), noise(2, MEMBERS, N, seed=1)
    seen = observations(slice(2))
    problem = da.StrongConstraint(step, seen, first.mean(1), static)
    method = da.EnVar(MEMBERS, ensemble_weight=weight, localization=TAPER, solver=solver)
    run = da.cycle(problem, method, window=2, ensemble=first, backend="eager")
    gap = (torch.arange(N)[:, None] - torch.arange(N)).abs().double()
    taper, b = TAPER(gap.minimum(N - gap)).repeat(2, 2), static.matrix(first[0])[0].repeat(2, 2)
    for member in range(2):
        states = torch.cat([step(first[member]), step(step(first[member]))], 1)
        cov, y = (1 - weight) * b + weight * taper * states.T.cov(), seen.values[member].flatten()
        rows, y = torch.tensor([0, 3, 4, 9, 12, 15, 16, 21])[~y.isnan()], y[~y.isnan()]
        innovation = y - states.mean(0)[rows]
        weights = torch.linalg.solve(cov[rows][:, rows] + 0.5 * torch.eye(len(y)), innovation)
        expected = states.mean(0) + cov[:, rows] @ weights
        torch.testing.assert_close(run.mean[member].flatten(), expected, atol=1e-6, rtol=0)
        torch.testing.assert_close(run.chi2[member, 0], innovation @ weights / len(y))
    filtered = da.cycle(problem, method.filter(), ensemble=first, backend="eager")
    torch.testing.assert_close(run.ensemble.mean(1), run.mean[:, -1])
    torch.testing.assert_close(run.ensemble.std(1), filtered.ensemble.std(1))


def test_a_pickled_run_resumes_as_an_unbroken_one():
    def cycled(seen):
        problem = da.WeakConstraint(step, seen, noise(N), 1.0, 0.1)
        method = da.EnVar(MEMBERS, localization=TAPER, inflation=1.05, rotate=True)
        return da.cycle(problem, method, window=2, keep_ensembles=True, backend="eager")

    whole, first = cycled(observations()), cycled(observations(slice(3)))
    run = pickle.loads(pickle.dumps(first)).resume(observations(slice(3, None)))
    for name in ("mean", "std", "prior", "prior_std", "ensembles", "chi2"):
        torch.testing.assert_close(getattr(run, name), getattr(whole, name))
    torch.testing.assert_close(run.ensembles.mean(1), run.mean)
    assert run.forecast_ensemble(2).shape == (2, MEMBERS, 3, N)


def test_learns_a_parameter_of_a_model_that_has_no_derivative():
    class Forced(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.f = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

        def forward(self, x):
            return (0.5 * x + self.f).detach()

    seen = da.Observations(1.4 + 0.1 * noise(12, N), range(1, 13), 0.01)
    problem = da.StrongConstraint(Forced(), seen, [1.4] * N, 0.01, {"f": 1.0})
    run = da.cycle(problem, da.EnVar(10, localization=TAPER), window=2, backend="eager")
    assert float(run.parameters["f"][-1]) == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("own_distance", [False, True])
def test_the_sparse_root_is_close_to_the_taper(own_distance):
    points = torch.cartesian_prod(torch.arange(30.0), torch.arange(24.0)).double()
    gap = (points[:, None] - points).abs()
    taper = da.GaspariCohn(10, points, distance=lambda a, b: (a - b).norm(dim=-1))
    if not own_distance:
        taper = da.GaspariCohn(10, points, period=[None, 24])
        gap[..., 1] = gap[..., 1].minimum(24 - gap[..., 1])
    seen = da.Observations([[0.0]], [0], 1.0, operator=[0])
    root = TaperRoot.of(taper, da.StrongConstraint(step, seen, points[:, 0], 1.0))
    found = root.push(root.pull(torch.eye(len(points)).double()[None]))[0]
    torch.testing.assert_close(found.diagonal(), torch.ones(len(points)).double())
    assert not found[gap.norm(dim=-1) > 10].any()
    assert (found - taper(gap.norm(dim=-1))).abs().max() < 0.15


def test_refusals():
    problem = da.StrongConstraint(step, observations(), noise(N), 1.0)
    with pytest.raises(ValueError, match="ensemble_weight must be a number from 0 to 1"):
        da.EnVar(ensemble_weight=1.5)
    with pytest.raises(ValueError, match="which Shooting cannot"):
        da.EnVar(solver=da.Shooting())
    with pytest.raises(ValueError, match="windows of EnVar do not overlap"):
        da.cycle(problem, da.EnVar(), window=2, shift=1)
    with pytest.raises(TypeError, match="use cycle"):
        da.solve(problem, da.EnVar())
    with pytest.raises(ValueError, match="background_cov"):
        da.cycle(da.StrongConstraint(step, observations(), noise(N)), da.EnVar())


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_beats_both_of_its_parts_with_three_members():
    twin = Twin(4, 70, torch.Generator().manual_seed(1))
    hybrid = twin.scores(0.7, 7, 1.12, [0.3])
    assert (hybrid < twin.scores(0.0, None, 1.0, [0.3])).all()
    assert (hybrid < twin.scores(1.0, 5, 1.18, [0.25])).all()


def test_the_experiment_scores_each_method(experiment):
    printed = experiment("hybrid_envar")
    assert all(f"| {name}" in printed for name in ("static", "ensemble", "hybrid", "letkf"))
