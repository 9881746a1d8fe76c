"""A run's ``log_likelihood`` against dense Gaussian densities, and a plain Kalman filter."""

import pickle

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

import torchda as da
from tests.problems.test_likelihood import (
    GAPS,
    THETA,
    XB,
    A,
    B,
    G,
    H,
    Linear,
    N,
    Q,
    R,
    T,
    density,
    posed,
)


def exact_ensemble(size=8):
    """Return members whose sample mean and covariance are those of the background."""
    noise = np.random.default_rng(1).normal(size=(size, N))
    white = np.linalg.qr(noise - noise.mean(0))[0] * np.sqrt(size - 1)
    return XB + white @ np.linalg.cholesky(B).T


def cycled(problem, method=None, **options):
    if method is None and options.keys() & {"window", "carry_covariance"}:
        method, options = da.GaussNewton(), options | {"max_iterations": 1}  # the model is linear
    return da.cycle(problem, method, backend="eager", **options)


def observed(y, steps):
    return da.Observations(y[..., steps, :], steps=steps, cov=R, operator=torch.tensor(H))


pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


@pytest.mark.parametrize(
    "method", [da.EnKF(8), da.EnKS(8, lag=2), da.IEnKS(8), da.EnVar(8, ensemble_weight=1.0)]
)
def test_an_exact_ensemble_gives_the_kalman_filters(method):
    run = cycled(posed(), method, ensemble=exact_ensemble())
    np.testing.assert_allclose(run.log_likelihood, [density(y) for y in GAPS], rtol=1e-6)
    assert run.log_likelihood_terms[0, 4] == pytest.approx(0) and not run.log_likelihood_error.any()


@pytest.mark.parametrize(("window", "shift"), [(1, 1), (3, 2)])
@pytest.mark.parametrize(("b", "prior"), [(B, (0.5, 2.0)), (None, (np.inf, 2.0))])
def test_a_carried_covariance_gives_the_kalman_filters(window, shift, b, prior):
    problem = posed(b=b, q=Q, estimate={"theta": list(prior)})
    run = cycled(problem, window=window, shift=shift, carry_covariance=True)
    expected = [density(y, b=b, q=Q, prior=prior) for y in GAPS]
    np.testing.assert_allclose(run.log_likelihood, expected, rtol=1e-7)


def test_members_may_determine_their_unknowns_at_different_times():
    y = np.repeat(GAPS[1:], 3, 0)
    y[0, :3] = y[1, 0, 0] = y[1, 1, 1] = y[1, 2, 0] = np.nan
    run = cycled(posed(y, b=None, q=Q, estimate="theta"), carry_covariance=True)
    expected = [density(member, b=None, q=Q, prior=(np.inf, np.inf)) for member in y]
    np.testing.assert_allclose(run.log_likelihood, expected, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"carry_covariance": True, "rank": 1}])
def test_one_window_gives_that_of_the_solve(options):
    run = cycled(posed(q=Q, estimate="theta"), window=T + 1, **options)
    expected = [density(y, q=Q, prior=(np.inf, np.inf)) for y in GAPS]
    np.testing.assert_allclose(run.log_likelihood, expected, rtol=1e-6)


def test_static_windows_have_the_background_in_each():
    y = np.nan_to_num(GAPS[0])
    run = cycled(da.StrongConstraint(Linear(), observed(y, [1, 2, 3]), XB, B), window=1)
    starts = [XB, *run.mean.numpy()[:-1]]
    cov = H @ A @ B @ A.T @ H.T + R
    expected = [
        multivariate_normal(H @ (A @ x + G @ THETA), cov).logpdf(row)
        for x, row in zip(starts, y[1:4], strict=True)
    ]
    np.testing.assert_allclose(run.log_likelihood_terms, expected)


def test_localization_counts_the_variances_alone():
    y = np.array([[0.3, -1.0, 2.0]])
    problem = da.StrongConstraint(Linear(), da.Observations(y, steps=[0], cov=0.5), XB, B)
    run = cycled(problem, da.LETKF(8, localization=da.GaspariCohn(1.0)), ensemble=exact_ensemble())
    expected = norm(XB, np.sqrt(B.diagonal() + 0.5)).logpdf(y).sum()
    assert float(run.log_likelihood) == pytest.approx(expected)


def test_rejected_observations_are_gaps():
    y = GAPS.copy()
    y[0, 2, 1] = 500
    runs = [
        cycled(posed(y.copy()), da.EnKF(8), ensemble=exact_ensemble(), reject=30),
        cycled(posed(y.copy()), carry_covariance=True, reject=30),
    ]
    y[0, 2, 1] = np.nan
    for run in runs:
        np.testing.assert_allclose(run.log_likelihood, [density(m) for m in y], rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"window": 2}])
def test_resumed_and_stored_runs(options, tmp_path):
    pytest.importorskip("netCDF4")
    model = Linear()

    def run_over(steps):
        return cycled(da.WeakConstraint(model, observed(GAPS, steps), XB, B, Q), **options)

    expected = run_over([0, 1, 2, 3, 4]).log_likelihood_terms
    first, later = run_over([0, 1, 2]), observed(GAPS, [3, 4])
    torch.testing.assert_close(first.resume(later).log_likelihood_terms, expected)
    total = first.log_likelihood
    first.save(tmp_path / "run.nc")
    torch.testing.assert_close(da.Cycled.load(tmp_path / "run.nc").log_likelihood, total)
    for kept in (pickle.loads(pickle.dumps(first)), da.Cycled.load(tmp_path / "run.nc", model)):
        torch.testing.assert_close(kept.resume(later).log_likelihood_terms, expected)


def test_a_changed_model_and_an_old_run_are_refused():
    run = cycled(posed(), window=1)
    run.problem.model.theta.data += 1
    with pytest.raises(RuntimeError, match="model has changed"):
        _ = run.log_likelihood
    run._results = run._results._replace(restarts=())
    with pytest.raises(AttributeError, match="earlier release"):
        _ = run.log_likelihood


def test_gradients_of_a_filters_likelihood():
    def likelihood(r, q):
        problem = posed(GAPS[0], r=r * torch.tensor(R), q=q * torch.tensor(Q))
        return cycled(problem, da.EnKF(5), differentiable=True).log_likelihood

    factors = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (1.3, 0.8)]
    assert torch.autograd.gradcheck(likelihood, factors, fast_mode=True)
