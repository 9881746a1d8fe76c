"""Observations of angles. The reference is the same problem with values that were never wrapped."""

import io
import math
import pickle

import numpy as np
import pytest
import torch

import torchda as da
from torchda.results.measured import measured

STEPS, PERIOD = list(range(1, 13)), [360, None]


def turn(x):
    return torch.stack([x[:, 0] + x[:, 1], x[:, 1]], 1)


def compass(x):
    radians = x[:, 0] * (math.pi / 180)
    return torch.stack([radians.sin().atan2(radians.cos()) * (180 / math.pi), x[:, 1]], 1)


def series():
    noise = np.random.default_rng(0).normal(size=(2, 12, 2))
    values = np.stack([100 + 40.0 * np.array(STEPS), np.full(12, 40.0)], 1) + noise
    values[0, 3, 0] = np.nan
    return values


def folded(values):
    return np.stack([values[..., 0] % 360, values[..., 1]], -1)


def pair(weak, operator=None, where=None, **options):
    """Return the problem on wrapped values, and on the original ones."""
    where = where or {"steps": STEPS}
    wrapped = da.Observations(folded(series()), cov=1.0, operator=operator, period=PERIOD, **where)
    kind, q = (da.WeakConstraint, [0.5]) if weak else (da.StrongConstraint, [])
    plain = da.Observations(series(), cov=1.0, **where)
    return [kind(turn, o, [98.0, 41.0], [25.0, 4.0], *q, **options) for o in (wrapped, plain)]


def seeded():
    return {"generator": torch.Generator().manual_seed(0)}


@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("operator", [None, compass])
def test_wrapping_the_values_changes_no_fit(weak, operator, backend):
    found, right = (da.solve(p, backend=backend) for p in pair(weak, operator))
    assert found.converged.all()
    for name in ("x", "cost", "std"):
        torch.testing.assert_close(getattr(found, name), getattr(right, name))


@pytest.mark.parametrize("operator", [None, compass])
@pytest.mark.parametrize("solver", [da.EnKS(12), da.IEnKS(12), da.LMEnKS(12), da.Shooting()])
def test_other_solvers_wrap(solver, operator):
    found, right = (da.solve(p, solver, backend="eager", **seeded()) for p in pair(True, operator))
    torch.testing.assert_close(found.x, right.x, atol=1e-4, rtol=0)


def test_members_with_their_own_times_wrap():
    times = np.array(STEPS) - np.array([[0.0], [0.02]])
    problems = pair(True, where={"times": times}, insert_observations=True)
    found, right = (da.solve(p, backend="eager") for p in problems)
    torch.testing.assert_close(found.x, right.x)
    torch.testing.assert_close(measured(found).values, measured(right).values, equal_nan=True)


def test_an_ensemble_opposite_the_value_is_not_split():
    wrapped = da.Observations([[175.0 - 720]], [1], 100.0, period=360)
    found, right = (
        da.solve(da.StrongConstraint(lambda x: x, o, [0.0], 100.0), da.EnKS(30), **seeded()).x
        for o in (wrapped, da.Observations([[175.0]], [1], 100.0))
    )
    torch.testing.assert_close(found, right)


@pytest.mark.parametrize("first_guess", ["observations", "background"])
def test_a_walk_over_several_turns_is_followed(first_guess):
    order = np.random.default_rng(0).permutation(30)
    angles = 35.0 * order[:, None]
    angles[order == 7] = np.nan
    found, right = (
        da.solve(da.WeakConstraint(lambda x: x, o, [0.0], 1.0, 900.0, first_guess=first_guess))
        for o in (
            da.Observations(angles % 360, order, 1.0, period=360),
            da.Observations(angles, order, 1.0),
        )
    )
    torch.testing.assert_close(found.x, right.x)


def test_gradients_pass_through_the_wrap():
    values = torch.tensor([[358.0], [4.0]], dtype=torch.float64, requires_grad=True)
    seen = da.Observations(values, [0, 1], [1.0], period=360)
    x = da.solve(da.StrongConstraint(lambda x: x, seen, [20.0]), differentiable=True).x
    assert x.item() == pytest.approx(1)
    assert torch.autograd.grad(x, values)[0].flatten().tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("method", [da.EnKS(12), da.GaussNewton()])
def test_a_pickled_run_resumes_with_its_period(method):
    def part(rows, period=PERIOD):
        return da.Observations(folded(series())[:, rows], STEPS[rows], 1.0, period=period)

    first = da.StrongConstraint(turn, part(slice(6)), [98.0, 41.0], [25.0, 4.0])
    run = pickle.loads(pickle.dumps(da.cycle(first, method, backend="eager", **seeded())))
    with pytest.raises(ValueError, match=r"pass period=\(360.0, None\)"):
        run.resume(part(slice(6, None), None))
    found = run.resume(part(slice(6, None)))
    right = da.cycle(pair(False)[1], method, backend="eager", **seeded())
    torch.testing.assert_close(found.mean, right.mean)
    torch.testing.assert_close(found.innovations, right.innovations, equal_nan=True)


@pytest.mark.parametrize("operator", [None, compass])
def test_a_saved_solution_keeps_the_period_and_draws_values_beside_the_fit(operator, tmp_path):
    found, right = (da.solve(p, backend="eager") for p in pair(False, operator))
    found.save(tmp_path / "angles.nc")
    loaded = da.load(tmp_path / "angles.nc")
    np.testing.assert_equal(
        loaded.given["observations.period"].reshape(-1, 2)[0].numpy(), [360, np.nan]
    )
    torch.testing.assert_close(measured(loaded).values, measured(right).values, equal_nan=True)


def test_repeated_angles_are_averaged_across_the_wrap():
    text = "t,dir,speed\n0,350,350\n0,20,20\n0,,5\n1,300,1\n"
    found = da.read_observations(io.StringIO(text), time="t", repeats="mean", period={"dir": 360})
    assert found.period == (360, None)
    assert found.values.tolist() == [[365, 125], [300, 1]]


def test_observe_passes_the_period_on():
    assert da.observe(torch.zeros(3, 2), [1], 1.0, period=7, **seeded()).period == (7, 7)


@pytest.mark.parametrize(
    "period", [0, -1, math.inf, math.nan, True, [1], [1, 0], [[1, 2]] * 2, "a"]
)
def test_a_bad_period_is_named(period):
    with pytest.raises((TypeError, ValueError), match="period"):
        da.Observations([[1.0, 2.0]], [0], 1.0, period=period)
