"""``log_likelihood`` against dense Gaussian densities of all observations at once."""

import json

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.stats import multivariate_normal

import torchda as da

N, T = 3, 6
RNG = np.random.default_rng(0)
A = 0.9 * np.linalg.qr(RNG.normal(size=(N, N)))[0]
G, H = RNG.normal(size=(N, 2)), RNG.normal(size=(2, N))
XB, THETA = RNG.normal(size=N), np.array([0.3, -0.2])
Y = RNG.normal(size=(2, T + 1, 2))
GAPS = Y.copy()
GAPS[0, 1, 0] = GAPS[0, 4] = GAPS[1, 6, 1] = np.nan


def spd(n, seed):
    root = np.random.default_rng(seed).normal(size=(n, n))
    return root @ root.T / n + 0.3 * np.eye(n)


B, Q, R = spd(N, 1), spd(N, 2) / 4, spd(2, 3)


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.tensor(THETA))

    def forward(self, x):
        return x @ torch.tensor(A.T).to(x) + self.theta.to(x) @ torch.tensor(G.T).to(x)


def density(y, b=B, q=0 * Q, r=R, prior=(0, 0), theta=THETA, times=range(T + 1), xb=XB):
    """Return log p(y), where a ``b`` of None or a ``prior`` of inf is the flat density 1."""
    width = N + 2 + T * N  # x0, theta and the model errors
    states = [np.eye(N, width)]
    for k in range(T):
        states.append(A @ states[-1] + G @ np.eye(2, width, N) + np.eye(N, width, N + 2 + k * N))
    rows = [(1 - t % 1) * states[int(t)] + t % 1 * states[min(int(t) + 1, T)] for t in times]
    seen = ~np.isnan(y.ravel())
    design = np.concatenate([H @ row for row in rows])[seen]
    flat = np.r_[[b is None] * N, np.isinf(prior), [False] * (T * N)]
    blocks = [0 * B if b is None else b, np.diag(np.nan_to_num(prior, posinf=0))]
    cov = scipy.linalg.block_diag(*blocks, *np.broadcast_to(q, (T, N, N)))
    noise = scipy.linalg.block_diag(*np.broadcast_to(r, (len(rows), 2, 2)))[seen][:, seen]
    cov = design @ cov @ design.T + noise
    miss = y.ravel()[seen] - design @ np.r_[xb, theta, np.zeros(T * N)]
    if not flat.any():
        return multivariate_normal(cov=cov).logpdf(miss)
    # The density of the contrasts that the flat unknowns do not affect, as in REML.
    free = design[:, flat]
    contrasts = scipy.linalg.null_space(free.T)
    inner = multivariate_normal(cov=contrasts.T @ cov @ contrasts).logpdf(contrasts.T @ miss)
    return inner - np.linalg.slogdet(free.T @ free)[1] / 2


def posed(y=GAPS, b=B, q=None, r=R, times=None, **options):
    when = {"steps": range(T + 1)} if times is None else {"times": times}
    observations = da.Observations(y, **when, cov=r, operator=torch.tensor(H))
    if q is None:
        return da.StrongConstraint(Linear(), observations, XB, b, **options)
    return da.WeakConstraint(Linear(), observations, XB, b, q, **options)


def check(problem, y=GAPS, **reference):
    solver = None if problem.bounds else da.GaussNewton()
    solution = da.solve(problem, solver, backend="eager")
    expected = [density(member, **reference) for member in y]
    np.testing.assert_allclose(solution.log_likelihood, expected, rtol=1e-9)
    assert not solution.log_likelihood_error.any()


def without(matrix, index):
    keep = np.arange(len(matrix)) != index
    return matrix * keep * keep[:, None]


both = pytest.mark.parametrize("q", [None, Q], ids=["strong", "weak"])


def noise(q):
    return 0 * Q if q is None else q


@both
@pytest.mark.parametrize(
    ("b", "prior"), [(B, (0.5, 2.0)), (None, (np.inf, 2.0)), (without(B, 1), None), (0 * B, None)]
)
def test_priors(q, b, prior):
    problem = posed(b=b, q=q, estimate=prior and {"theta": list(prior)})
    check(problem, b=b, q=noise(q), prior=prior or (0, 0))


@both
@pytest.mark.parametrize("y", [Y, GAPS], ids=["full", "gaps"])
def test_errors_of_observations(q, y):
    varying = np.stack([spd(2, k) for k in range(T + 1)])
    variances = varying.diagonal(0, 1, 2).copy()
    for given, r in [
        (0.7, 0.7 * np.eye(2)),
        (da.PerStep(varying), varying),
        (da.PerStep(variances), varying * np.eye(2)),
    ]:
        check(posed(y, q=q, r=given), y, q=noise(q), r=r)


def test_model_errors_that_vary_vanish_or_are_tiny():
    varying = np.stack([without(spd(N, k), k) for k in range(T)])
    check(posed(q=da.PerStep(varying)), q=varying)
    check(posed(q=[0.0, 0.2, 0.0], b=None), q=np.diag([0, 0.2, 0]), b=None)
    check(posed(q=1e-14), q=1e-14 * np.eye(N))


@both
def test_times_between_steps(q):
    times = [0.0, 0.5, 1.25, 1.75, 3.0, 4.5, 6.0]
    problem = posed(q=q, times=times, estimate={"theta": 2.0})
    check(problem, q=noise(q), times=times, prior=(2, 2))


@both
@pytest.mark.parametrize("variance", [2.0, np.inf])
def test_a_parameter_with_equal_bounds_is_given(q, variance):
    bounds = {"theta": ([1.5, -np.inf], [1.5, np.inf])}
    problem = posed(q=q, estimate={"theta": variance}, parameter_bounds=bounds)
    check(problem, q=noise(q), prior=(0, variance), theta=[1.5, THETA[1]])


@both
@pytest.mark.parametrize("b", [B, without(B, 1)])
def test_bounds_that_are_not_reached_change_nothing(q, b):
    check(posed(q=q, b=b, bounds=(-50, 50)), q=noise(q), b=b)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_variable_with_equal_bounds_is_conditioned_on(diagonal):
    b = B * np.eye(N) if diagonal else B
    bounds = [1.0, -50, -50], [1.0, 50, 50]
    gain = b[0] / b[0, 0]
    problem = posed(b=B.diagonal().copy() if diagonal else B, bounds=bounds)
    check(problem, b=b - np.outer(gain, b[0]), xb=XB + gain * (1 - XB[0]))


@both
@pytest.mark.parametrize(
    "options",
    [
        {"estimate": {"theta": [np.inf, 2.0]}},
        {"b": None},
        {"b": without(B, 1), "bounds": (-50, 50), "estimate": {"theta": 2.0}},
        {"estimate": {"theta": 2.0}, "parameter_bounds": {"theta": ([1, -9], [1, 9])}},
        {"times": [0.0, 0.5, 1.25, 1.75, 3.0, 4.5, 6.0]},
    ],
)
def test_products_give_what_matrices_do(q, options, monkeypatch):
    solution = da.solve(posed(q=q, **options), backend="eager")
    expected = solution.log_likelihood
    without_matrices(monkeypatch)
    torch.testing.assert_close(solution._analysis.log_likelihood().value, expected)


def without_matrices(monkeypatch):
    monkeypatch.setattr("torchda.problems.linearized.determinant.is_small", lambda _: False)
    monkeypatch.setattr("torchda.problems.weak.likelihood.MAX_BLOCK", 0)
    monkeypatch.setattr("torchda.problems.weak.likelihood.MAX_OPERATIONS", 0)


def smoothing(x):
    return 0.8 * x + 0.1 * x.roll(1, -1)


def field_problem(n, cov, **options):
    y = torch.tensor(np.random.default_rng(n).normal(size=(2, n)))
    observations = da.Observations(y, steps=[0, 1], cov=0.5)
    return da.StrongConstraint(smoothing, observations, 0 * y[0], cov, **options), y


@pytest.mark.parametrize("prior", [True, False], ids=["B", "flat"])
def test_an_estimate_is_within_its_error(prior, monkeypatch):
    problem, _ = field_problem(200, da.FFTCovariance(200, 1.5, kernel="soar") if prior else None)
    solution = da.solve(problem, backend="eager")
    exact = solution.log_likelihood
    monkeypatch.setattr("torchda.linalg.quadrature.MAX_FORMED", 0)
    value, error = solution._analysis.log_likelihood()
    assert 0 < error < 1 and abs(value - exact) < 3 * error
    assert solution._analysis.log_likelihood().value == value


@pytest.mark.parametrize("formed", [0, 2048])
@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
def test_an_undetermined_difference_gives_nan(formed, monkeypatch):
    monkeypatch.setattr("torchda.linalg.quadrature.MAX_FORMED", formed)
    y = torch.zeros(1, 40, dtype=torch.float64)
    observations = da.Observations(y, steps=[1], cov=1.0)
    problem = da.StrongConstraint(lambda x: x - x.roll(1, -1), observations, y[0])
    assert da.solve(problem, backend="eager")._analysis.log_likelihood().value.isnan()
    weak = da.WeakConstraint(problem.model, observations, y[0], None, 1.0)
    assert da.solve(weak, backend="eager")._analysis.log_likelihood().value.isnan()


class Own(da.Covariance):
    size = N

    def color(self, v):
        return v.cumsum(-1) * 0.7

    def whiten(self, x):
        return x.diff(dim=-1, prepend=0 * x[..., :1]) / 0.7


def test_determinants_of_covariances():
    mask = np.ones((5, 4), bool)
    mask[1, 2] = False
    axes = {"y": np.arange(5.0), "x": np.arange(4.0)}
    for cov in [
        Own(),
        da.FFTCovariance((4, 5), 1.0, 2.0, channels=2),
        da.FFTCovariance(6, 1.0, torch.rand(2, 6) + 1, "soar"),
        da.LowRankCovariance(RNG.normal(size=(2, 5, 2)), 0.3),
        da.Grid(axes).covariance(1.0, 2.0),
        da.Grid(axes, mask=mask).covariance(1.0, 2.0, kernel="soar"),
    ]:
        cov, like = cov.to("cpu", torch.float64), torch.zeros(cov.size, dtype=torch.float64)
        matrix = cov.matrix(like)
        matrix = matrix + (matrix.diagonal(0, 1, 2) == 0).diag_embed()
        torch.testing.assert_close(cov.log_determinant(like), matrix.logdet())


def test_the_nile(data):
    reference = json.loads((data / "nile" / "likelihood.json").read_text())
    flow = np.loadtxt(data / "nile" / "nile.csv", delimiter=",", skiprows=1)[:, 1:]
    holes = flow.copy()
    holes[20:40] = holes[60:80] = np.nan
    for name in ("diffuse", "prior_1000_1e6", "gaps_diffuse", "gaps_prior_1000_1e6"):
        case, y = reference[name], holes if "gaps" in name else flow
        observations = da.Observations(y, steps=range(100), cov=case["observation_variance"])
        b = None if "diffuse" in name else 1e6
        problem = da.WeakConstraint(lambda x: x, observations, [1e3], b, case["level_variance"])
        found = da.solve(
            problem, da.GaussNewton(), max_iterations=1, backend="eager"
        ).log_likelihood
        assert float(found) == pytest.approx(case["loglik"], abs=1e-8)


@both
def test_nan_on_a_bound_and_for_a_failed_member(q):
    bounds = {"theta": ([[-9.0, -9], [5, -9]], 9.0)}
    solution = da.solve(posed(q=q, estimate="theta", parameter_bounds=bounds), backend="eager")
    with pytest.warns(RuntimeWarning, match="NaN for 1 of 2"):
        assert solution.log_likelihood.isnan().tolist() == [False, True]
    problem = posed(q=q)
    problem.background = torch.tensor(np.stack([XB, XB * np.nan]))
    with pytest.warns(da.ConvergenceWarning):
        found = da.solve(problem, backend="eager").log_likelihood
    np.testing.assert_allclose(found, [density(GAPS[0], q=noise(q)), np.nan])


@both
def test_rejected_observations_are_gaps(q):
    y = Y.copy()
    y[0, 2, 1] = 500
    solution = da.solve(posed(y, q=q), reject=30, backend="eager")
    y[0, 2, 1] = np.nan
    np.testing.assert_allclose(solution.log_likelihood, [density(m, q=noise(q)) for m in y])


def test_refusals():
    robust = da.Observations(Y[0], steps=range(T + 1), cov=1.0, operator=[0, 1], loss="huber")
    for problem, solver, word in [
        (da.StrongConstraint(Linear(), robust, XB, B), None, "robust loss"),
        (da.LeastSquares(lambda x: x, [1.0]), None, "LeastSquares"),
        (posed(q=Q, bounds=([1, -9, -9], [1, 9, 9])), None, "equal bounds"),
        (posed(Y[0], q=Q), da.Shooting(), "Shooting"),
        (posed(), da.EnKS(10), "EnKS"),
    ]:
        with pytest.raises(AttributeError, match=word):
            _ = da.solve(problem, solver, backend="eager").log_likelihood


@both
def test_float32_files_and_shards(q, tmp_path):
    pytest.importorskip("netCDF4")
    expected = [density(member, q=noise(q)) for member in GAPS]
    solution = da.solve(posed(q=q).to(torch.float32), backend="eager")
    solution.save(tmp_path / "solution.nc")
    loaded = da.load(tmp_path / "solution.nc")
    assert loaded.log_likelihood.dtype == torch.float32 and not loaded.log_likelihood_error.any()
    np.testing.assert_allclose(loaded.log_likelihood, expected, rtol=1e-5)
    for include in ((), ["log_likelihood"]):
        joined = da.solve_sharded(posed(q=q), shard_size=1, include=include, backend="eager")
        np.testing.assert_allclose(joined.log_likelihood, expected)
