import functools
import json
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch import nn

import torchda as da
from torchda.problems.factors import with_factors
from torchda.solvers.calibration import ascent, likelihood
from torchda.solvers.steps import sizing

BOTH = ["cov", "model_error_cov"]
A = torch.tensor([[0.9, 0.3], [-0.3, 0.8]], dtype=torch.float64)


def same(x):
    return x


def rotate(x):
    return x @ A.T.to(x)


def solve(problem, calibrate=BOTH, solver=None, **options):
    return da.solve(problem, solver, calibrate=calibrate, **options)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def walks(members, length, q=1.0, r=1.0, seed=0):
    truth = (q**0.5 * noise(members, length, 1, seed=seed)).cumsum(1)
    return truth, truth + r**0.5 * noise(members, length, 1, seed=seed + 1)


def level(values, r=1.0, q=1.0):
    observations = da.Observations(values, range(values.shape[-2]), cov=r)
    return da.WeakConstraint(same, observations, [0.0], 10.0, q)


def rotating(length=30):
    states, errors = [2 * noise(2, seed=5)], 2 * noise(length, 2, seed=7)
    for error in errors[1:]:
        states.append(A @ states[-1] + error)
    return torch.stack(states) + noise(length, 2, seed=2) * torch.tensor([2.0, 1.6])


@functools.cache
def propagator(length):
    power = [np.linalg.matrix_power(A.numpy(), k) for k in range(length)]
    return np.block([[power[i - j] * (i >= j) for j in range(length)] for i in range(length)])


def density(values, b, q, r):
    """The log density of ``rotate``'s observations, for a matrix Q and R at each step."""
    carry = propagator(len(values))
    cov = carry @ torch.block_diag(b, *q).numpy() @ carry.T + torch.block_diag(*r).numpy()
    seen = values.isfinite().flatten().numpy()
    return stats.multivariate_normal(cov=cov[seen][:, seen]).logpdf(values.flatten()[seen])


def maximum(function, count):
    found = optimize.minimize(lambda p: -function(torch.tensor(p).exp()), np.zeros(count))
    return np.exp(found.x), -found.fun


def flat(solution, field="variance_factors"):
    parts = getattr(solution, field).values()
    return torch.cat(
        [t for part in parts for t in (part if isinstance(part, list) else [part])], -1
    )


@pytest.mark.parametrize("prior", [False, True])
def test_the_nile_with_and_without_gaps(data, prior):
    cases = json.loads((data / "nile/likelihood.json").read_text())
    flow = np.loadtxt(data / "nile/nile.csv", delimiter=",", skiprows=1)[:, 1:]
    values = np.stack([flow, flow])
    values[1, 20:40] = values[1, 60:80] = np.nan
    observations = da.Observations(values, range(100), cov=1e4)
    solution = solve(da.WeakConstraint(same, observations, [1e3], 1e6 if prior else None, 1e4))
    name = "prior_1000_1e6" if prior else "diffuse"
    assert solution.converged.all()
    for member, case in enumerate([cases[name], cases[f"gaps_{name}"]]):
        expected = [case["observation_variance"], case["level_variance"]]
        assert (1e4 * flat(solution)[member]).tolist() == pytest.approx(expected, rel=5e-6)
        assert solution.log_likelihood[member].item() == pytest.approx(case["loglik"], abs=1e-6)


def test_each_variable_with_gaps_and_errors_by_step():
    values, std, q = rotating(), 1 + noise(30, 2).abs() / 3, 1 + noise(29, 2, seed=3).abs()
    values[3:9, 0] = values[12] = torch.nan
    observations = da.Observations(values, range(30), std=std)
    solution = solve(da.WeakConstraint(rotate, observations, [0.0, 0], 4.0, da.PerStep(q)))
    b = 4 * torch.eye(2).double()
    factors, best = maximum(
        lambda f: density(values, b, (q * f[2:]).diag_embed(), (std**2 * f[:2]).diag_embed()), 4
    )
    assert solution.converged and flat(solution).tolist() == pytest.approx(factors, rel=1e-3)
    assert solution.log_likelihood.item() == pytest.approx(best, abs=1e-6)
    expected = std * solution.variance_factors["cov"].sqrt()
    assert torch.allclose(solution.given["observations.std"][:3], expected[:3])
    again = da.solve(solution.problem)
    assert torch.allclose(again.std, solution.std) and torch.allclose(again.cost, solution.cost)


class Own(da.Covariance):
    size = 2

    def color(self, v):
        return v.flip(-1) * 2

    def whiten(self, x):
        return x.flip(-1) / 2


MATRIX = torch.tensor([[1.0, 0.3], [0.3, 0.7]], dtype=torch.float64)


@pytest.mark.parametrize("q", [da.DenseCovariance(MATRIX), Own(), da.FFTCovariance(2, 0.5)])
def test_correlated_errors_get_one_factor(q):
    values, like = rotating(), torch.zeros(2).double()
    values[4:8, 1] = torch.nan
    observations = da.Observations(values, range(30), cov=MATRIX)
    solution = solve(da.WeakConstraint(rotate, observations, [0.0, 0], MATRIX, q))
    own = q.to("cpu", torch.float64).matrix(like)[0]
    factors, _ = maximum(
        lambda f: density(values, MATRIX, [own * f[1]] * 29, [MATRIX * f[0]] * 30), 2
    )
    assert flat(solution).tolist() == pytest.approx(factors, rel=1e-3)


@pytest.mark.parametrize("bounds", [None, (-100, 100)])
def test_a_strong_constraint_with_two_instruments_and_its_background(bounds):
    values = da.rollout(rotate, torch.tensor([9.0, -6]).double(), 19) + noise(20, 2)
    instruments = [da.Observations(values[:, [i]], range(20), 10.0, operator=[i]) for i in (0, 1)]
    problem = da.StrongConstraint(rotate, instruments, [0.0, 0], 1.0, bounds=bounds)
    solution = solve(problem, {"cov": "each", "background_cov": "common"})
    unit = torch.eye(2).double()
    factors, _ = maximum(
        lambda f: density(values, unit * f[2], [0 * unit] * 19, [10 * f[:2].diag()] * 20), 3
    )
    assert [tuple(f.shape) for f in solution.variance_factors["cov"]] == [(1,), (1,)]
    assert flat(solution).tolist() == pytest.approx(factors, rel=1e-3)
    assert list(solve(problem, "cov1").variance_factors) == ["cov1"]


def test_a_mean_gives_the_sample_variance_and_its_standard_error():
    values = 3 + noise(25, 1)
    solution = solve(
        da.StrongConstraint(same, da.Observations(values, range(25), 1e-8), [0.0]), "cov"
    )
    assert 1e-8 * flat(solution).item() == pytest.approx(values.var().item(), rel=1e-5)
    relative = flat(solution, "variance_factor_std") / flat(solution)
    assert relative.item() == pytest.approx((2 / 24) ** 0.5, rel=1e-4)


class Logistic(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(2.6, dtype=torch.float64))

    def forward(self, x):
        return self.rate * x.sin()


def test_a_nonlinear_model_ends_at_the_maximum_of_its_log_likelihood():
    states, model = [torch.tensor([1.0]).double()], Logistic()
    for error in 0.2 * noise(29, 1):
        states.append(model(states[-1]).detach() + error)
    observations = da.Observations(torch.stack(states) + 0.2 * noise(30, 1, seed=1), range(30), 0.4)
    options = {"estimate": ["rate"], "first_guess": "observations"}
    solution = solve(da.WeakConstraint(model, observations, [1.0], 1.0, 0.004, **options))
    near = 1 + 0.002 * torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, -1]]).double()
    copies = solution.problem.select([0] * 4)
    moved = with_factors(copies, dict(zip(BOTH, near.split(1, 1), strict=True)))
    assert solution.converged
    assert (da.solve(moved).log_likelihood < solution.log_likelihood).all()


def test_the_start_does_not_matter():
    starts = torch.tensor([[1, 1], [1e-10, 1], [1, 1e-10], [1e8, 1e8], [1e4, 1e-4]]).double()
    solution = solve(level(walks(1, 40)[1], *map(da.DiagonalCovariance, starts.split(1, 1))))
    found = flat(solution) * starts
    assert solution.converged.all() and torch.allclose(found, found[0], rtol=1e-4)


def test_a_member_gets_what_it_would_alone_and_a_failed_one_harms_no_other():
    values = walks(3, 40)[1]
    starts = torch.tensor([[0.0], [torch.nan], [0.0]])
    observations = da.Observations(values, range(40), cov=1.0)
    with pytest.warns(da.ConvergenceWarning, match="1 of 3"):
        solution = solve(da.WeakConstraint(same, observations, starts, 10.0, 1.0))
    assert solution.converged.tolist() == [True, False, True]
    assert flat(solution, "variance_factor_std")[1].isnan().all()
    assert torch.allclose(flat(solution)[2], flat(solve(level(values[2]))), rtol=1e-5)
    single = solve(level(values[2]).to(torch.float32))
    assert torch.allclose(flat(single), flat(solution)[2].float(), rtol=1e-4)


def test_a_function_that_runs_only_in_float32():
    matrix, observations = A.float(), da.Observations(rotating(), range(30), 1.0)
    single = da.WeakConstraint(lambda x: x @ matrix.T, observations, [0.0, 0], 4.0, 1.0)
    found = solve(single.to(torch.float32))
    expected = solve(da.WeakConstraint(rotate, observations, [0.0, 0], 4.0, 1.0))
    assert found.converged and torch.allclose(flat(found).double(), flat(expected), rtol=1e-2)


def test_a_variance_that_goes_to_zero_is_reported():
    values = torch.tensor([1.0, -1.0] * 15).double()[:, None]
    with pytest.warns(da.ConvergenceWarning, match="model_error_cov goes to zero"):
        solution = solve(level(values))
    assert solution.converged and flat(solution, "variance_factor_zero").tolist() == [False, True]
    exact = solve(level(values, q=0.0))  # a variance of 0 stays 0, with no warning
    assert flat(exact, "variance_factor_std")[1] == 0 and not exact.model_error.any()
    assert flat(solution)[0].item() == pytest.approx(flat(exact)[0].item(), rel=1e-4)
    assert solution.log_likelihood.item() == pytest.approx(exact.log_likelihood.item(), abs=2e-5)


def test_data_with_no_noise_are_reported():
    values = da.rollout(rotate, torch.tensor([9.0, -6]).double(), 9)
    problem = da.StrongConstraint(rotate, da.Observations(values, range(10), 1.0), [1.0, 1.0])
    with pytest.warns(da.ConvergenceWarning, match="cov goes to zero"):
        assert flat(solve(problem, "cov")).max() < 1e-15


def test_variances_known_only_in_their_sum_or_not_at_all_are_reported():
    values = noise(30, 2)
    values[:, 1] = torch.nan
    observations = da.Observations(values, range(1, 31), cov=3.0)
    with pytest.warns(da.ConvergenceWarning, match="not determined"):
        solution = solve(da.WeakConstraint(lambda x: 0 * x, observations, [0.0, 0], 1.0, 2.0))
    r, unseen_r, q, unseen_q = flat(solution).tolist()
    assert 3 * r + 2 * q == pytest.approx(values[:, 0].square().mean().item(), rel=1e-5)
    assert unseen_r == unseen_q == 1 and flat(solution, "variance_factor_std").isinf().all()


def test_an_unfinished_calibration_is_not_converged(monkeypatch):
    monkeypatch.setattr(ascent, "MAX_ITERATIONS", 1)
    with pytest.warns(da.ConvergenceWarning, match="UNCALIBRATED"):
        solution = solve(level(walks(1, 40)[1], 1e3, 1e-3))
    assert not solution.converged.any()


def test_intervals_cover_from_variances_wrong_by_ten():
    truth, values = walks(100, 100, q=0.5)
    wrong = da.DiagonalCovariance(torch.tensor([[10.0], [0.1]]).repeat(50, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.ConvergenceWarning)  # a variance may go to zero
        solution = solve(level(values, wrong, 0.05))
    covered = ((solution.x - truth).abs() < 1.96 * solution.std).double().mean()
    assert solution.converged.all() and 0.925 < covered < 0.965


@pytest.mark.parametrize("weak", [False, True])
def test_probes_come_close_to_the_exact_factors_on_a_grid(weak, monkeypatch):
    grid, rng = da.Grid({"x": np.arange(24.0)}, periodic={"x": 24}), np.random.default_rng(0)
    cov, steps = grid.covariance(1.5, 1.0, kernel="soar"), rng.integers(0, 4, 150)
    truth = cov.color(noise(4, 24) * torch.tensor([2, *[weak] * 3])[:, None]).cumsum(0)
    cells = rng.integers(0, 24, 150)
    values = truth[steps, cells] + 0.3 * noise(150, seed=1)
    observations = da.Observations.at(grid, cells[:, None] * 1.0, values, steps, std=1.0)
    kind = da.WeakConstraint if weak else da.StrongConstraint
    problem = kind(same, observations, 0.0, cov, *[cov] * weak)
    names = ["cov", "background_cov", "model_error_cov"][: 2 + weak]
    exact = solve(problem, names)
    if not weak:  # conjugate gradients are slow on so small a weak constraint
        monkeypatch.setattr(sizing, "MAX_PRODUCTS", 0)
    for name in ("is_small", "is_factored"):
        monkeypatch.setattr(likelihood, name, lambda objective: False)
    estimated = solve(problem, names)
    errors = (flat(estimated) - flat(exact)).abs() / flat(exact, "variance_factor_std")
    assert estimated.converged and flat(exact).shape == (2 + weak,) and 0 < errors.max() < 0.75


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(0.0, dtype=torch.float64))

    def forward(self, x):
        return x + self.slope


@pytest.mark.parametrize("weak", [False, True])
def test_members_that_share_a_parameter_maximize_their_joint_likelihood(weak):
    k = torch.arange(16).double()
    values = walks(4, 16, q=2.0 * weak, r=2.0, seed=2)[1] + 0.5 * k[:, None]
    starts, observations = [[0.0], [0.0], [0.0], [np.nan]], da.Observations(values, range(16), 10.0)
    kind = da.WeakConstraint if weak else da.StrongConstraint
    options = {"estimate": {"slope": 4.0}, "shared": "slope"}
    with pytest.warns(da.ConvergenceWarning, match="1 of 4 members did not"):
        problem = kind(Drift(), observations, starts, 1.0, *[0.3] * weak, **options)
        solution = solve(problem, BOTH[: 1 + weak])

    def joint(f):
        each = [
            1 + (10 * own[0] * k**0).diag() + weak * 0.3 * own[-1] * k.minimum(k[:, None])
            for own in f.view(3, -1)
        ]
        cov = torch.block_diag(*each) + 4 * k.repeat(3).outer(k.repeat(3))
        return stats.multivariate_normal(cov=cov).logpdf(values[:3].flatten())

    factors, best = maximum(joint, 3 + 3 * weak)
    assert solution.converged.tolist() == [True, True, True, False]
    assert flat(solution)[:3].flatten().tolist() == pytest.approx(factors, rel=2e-3, abs=1e-4)
    assert solution.log_likelihood[:3].sum().item() == pytest.approx(best, abs=1e-4)


def test_reject_measures_by_the_calibrated_errors():
    values = noise(60, 1)
    values[7] = 30

    def constant(values):
        return da.StrongConstraint(same, da.Observations(values, range(60), 0.1), [0.0], 0.01)

    solution = solve(constant(values), "cov", reject=4)
    assert solution.rejected.nonzero().tolist() == [[7, 0]]
    values[7] = torch.nan
    assert torch.allclose(flat(solution), flat(solve(constant(values), "cov")))


def test_shards_and_files_keep_the_factors(tmp_path):
    values = walks(4, 30)[1].view(2, 2, 30, 1)
    pair = [da.Observations(v, range(30), cov=1.0) for v in (values, values + noise(30, 1, seed=9))]
    problem = da.WeakConstraint(same, pair, [0.0], 10.0, 1.0)
    options = {"calibrate": BOTH, "progress": False}
    with pytest.warns(da.ConvergenceWarning, match="cov of instrument 0, in . of 4 members, goes"):
        whole = da.solve(problem, **options)
        for _ in range(2):
            sharded = da.solve_sharded(problem, shard_size=2, directory=tmp_path / "s", **options)
    sharded.save(tmp_path / "saved.nc")
    for other in (sharded, da.load(tmp_path / "saved.nc")):
        assert len(other.variance_factors["cov"]) == 2
        assert torch.allclose(flat(other), flat(whole), rtol=1e-4, atol=1e-6)
        assert torch.equal(flat(other, "variance_factor_zero"), flat(whole, "variance_factor_zero"))
        assert torch.allclose(other.std, whole.std, atol=1e-3)
        assert torch.allclose(other.log_likelihood, whole.log_likelihood)


def test_what_cannot_be_calibrated_is_refused_by_name():
    values = noise(5, 2)
    observations = da.Observations(values, range(5), MATRIX)
    strong = da.StrongConstraint(same, observations, [0.0, 0.0])
    robust = da.Observations(values, range(5), 1.0, loss=da.Huber())
    for problem, calibrate, options, message in [
        (strong, True, {}, "must list covariances"),
        (strong, ["R"], {}, "the choices are"),
        (strong, BOTH, {}, "use WeakConstraint"),
        (strong, "background_cov", {}, "it is None"),
        (strong, {"cov": "each"}, {}, "not diagonal"),
        (strong, {"cov": [0]}, {}, "a list of 2 integers"),
        (strong, "cov", {"differentiable": True}, "differentiable=True"),
        (strong, "cov", {"solver": da.EnKF(10)}, "EnKF cannot take calibrate"),
        (da.StrongConstraint(same, robust, [0.0, 0.0]), "cov", {}, "has a loss"),
        (da.LeastSquares(same, [1.0]), "cov", {}, "LeastSquares"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            solve(problem, calibrate, **options)
