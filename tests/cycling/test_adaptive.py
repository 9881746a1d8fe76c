"""Adaptive inflation, the test for a lost track, and rejection in the filters."""

import pickle

import numpy as np
import pytest
import scipy.stats
import torch

import torchda as da
from tests.solvers.ensemble.linear import close
from torchda.solvers.ensemble.divergence import lost_times
from torchda.solvers.ensemble.inflation import score_and_information

LOST = da.Status.LOST_TRACK
METHODS = [
    da.EnKF(6, update="perturbed", inflation="adaptive"),
    da.LETKF(6, localization=da.GaspariCohn(2), inflation="adaptive"),
    da.EnKS(6, lag=2, rotate=True, inflation="adaptive"),
    da.IEnKS(6, iterations=2, inflation="adaptive"),
]


def same(x):
    return x


def normal(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def constant(values, cov=1.0, prior=1.0):
    """Return the problem of a state that is thought to stay near 0."""
    seen = da.Observations(values, range(1, values.shape[-2] + 1), cov)
    return da.StrongConstraint(same, seen, np.zeros(values.shape[-1]), prior)


@pytest.mark.parametrize(("members", "p", "local"), [(4, 7, False), (7, 3, False), (4, 5, True)])
def test_the_score_is_the_slope_of_the_likelihood(generator, members, p, local):
    misfit = normal(generator, 1, members, p) + 1
    spread = np.cov(misfit[0].numpy().T) * (np.eye(p) if local else 1)
    above, below = (
        scipy.stats.multivariate_normal.logpdf(misfit[0].mean(0), None, np.eye(p) + a * spread)
        for a in (1 + 1e-5, 1 - 1e-5)
    )
    gain = np.linalg.solve(np.eye(p) + spread, spread)
    expected = np.array([(above - below) / 2e-5, np.trace(gain @ gain) / 2])
    close(torch.cat(score_and_information(misfit, local)), expected, 1e-6)


def test_the_default_tracks_a_wrong_model_that_a_plain_filter_loses(generator):
    model = da.models.Lorenz96(10, dt=0.05)
    start = da.spin_up(model, 8 + normal(generator, 10), 100)
    truth = da.rollout(model, start, 120).detach()
    seen = da.observe(truth, range(1, 121), 0.25, generator=generator)
    problem = da.StrongConstraint(da.models.Lorenz96(10, dt=0.05, forcing=7.0), seen, start, 0.1)
    run = da.cycle(problem, backend="eager")
    assert run.status == 0 and run.lost_since == -1 and run.rmse(truth)[40:].mean() < 0.35
    with pytest.warns(da.ConvergenceWarning, match='LOST_TRACK.*inflation="adaptive"'):
        plain = da.cycle(problem, da.EnKF(20), backend="eager")
    assert plain.status == LOST and plain.rmse(truth)[40:].mean() > 0.7
    assert "1 lost_track" in repr(plain) and f"from step {plain.lost_since}" in repr(plain)
    with pytest.warns(da.ConvergenceWarning, match="LOST_TRACK"):
        assert da.solve(problem, da.EnKF(20), backend="eager").status == LOST


@pytest.mark.parametrize("method", METHODS)
def test_each_member_learns_its_own_inflation_through_a_pickle(generator, method):
    drift = torch.tensor([0, 0.14])[:, None, None] * torch.arange(30)[:, None]
    values = drift + 0.7 * normal(generator, 2, 30, 3)
    values[:, 20], values[0, 5, 1], values[1, 25, 2] = torch.nan, 50, -50
    whole = da.cycle(constant(values), method, reject=6)
    assert whole.inflation[0].max() < 1.01 < whole.inflation[1, -1]
    assert whole.inflation[:, 20].tolist() == [1, 1]
    assert whole.rejected.nonzero().tolist() == [[0, 5, 1], [1, 25, 2]]
    run = pickle.loads(pickle.dumps(da.cycle(constant(values[:, :15]), method, reject=6)))
    run = run.resume(da.Observations(values[:, 15:], range(16, 31), 1.0))
    for name in ("mean", "inflation", "rejected", "statuses"):
        close(getattr(run, name).double(), getattr(whole, name).double(), 1e-13)


def test_adaptive_inflation_leaves_an_unobserved_spread_bounded(generator):
    walk = (0.3 * normal(generator, 200, 1)).cumsum(0)
    seen = da.Observations(walk + normal(generator, 200, 1), range(1, 201), 1.0, operator=[0])
    run = da.cycle(da.StrongConstraint(same, seen, [0, 0], 1.0))
    assert run.inflation.log().sum() > 10 and run.std[:, 1].max() < 1.001 * run.prior_std[0, 1]


def test_adaptive_inflation_recovers_from_a_prior_that_is_far_too_narrow(generator):
    with pytest.warns(da.ConvergenceWarning, match="first at step 1,"):
        run = da.cycle(constant(10 + normal(generator, 100, 3), prior=1e-8), reject=4)
    assert (run.mean[-1] - 10).abs().max() < 1.5 and not run.lost[-30:].any()


def test_adaptive_inflation_has_a_gradient(generator):
    def analysis(values):
        return da.cycle(constant(values), METHODS[0], differentiable=True).mean[-1]

    values = 3 + normal(generator, 3, 2)
    assert torch.autograd.gradcheck(analysis, values.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("p", [1, 5, 10_000])
@pytest.mark.parametrize("times", [4, 20_000])
def test_a_healthy_chi2_with_outliers_raises_no_alarm(p, times):
    chi2 = torch.from_numpy(np.random.default_rng(0).chisquare(p, (200_000 // times, times)) / p)
    chi2[:, 2::500] = 1e12
    assert not lost_times(chi2, torch.full_like(chi2, p), None, 1).any()


def test_a_loss_is_dated_and_a_short_one_that_ended_is_not_reported():
    chi2 = torch.ones(4, 400)
    chi2[0, 380:], chi2[1, 100:200], chi2[2, :30], chi2[3, 395:] = 4, 4, 100, 100
    lost = lost_times(chi2, torch.full_like(chi2, 40), None, 1)
    assert torch.equal(lost[:2], chi2[:2] > 1) and not lost[2:].any()
    assert lost_times(torch.full((1, 4), 100.0), torch.ones(1, 4), None, 1).all()


def test_times_after_a_recovery_are_not_lost_though_the_sum_is_not_back_at_zero():
    chi2 = torch.ones(2, 200)
    chi2[0, 130:160], chi2[1, 165:195] = 50, 50
    lost = lost_times(chi2, torch.ones_like(chi2), None, 1)
    assert torch.equal(lost[0], chi2[0] > 1)
    assert lost[1, 165:].all()  # five quiet values of one observation are no evidence


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (da.EnKF(5), {}),
        (da.EnKF(5), {"reject": 3}),
        (da.GaussNewton(), {"window": 3, "max_iterations": 1}),
    ],
)
def test_a_lost_member_is_named_even_if_it_rejects_everything(generator, method, options):
    values = normal(generator, 2, 30, 8)
    values[1, 12:] += 20
    with pytest.warns(da.ConvergenceWarning, match="1 of 2 members had LOST_TRACK"):
        run = da.cycle(constant(values, prior=1e-4), method, **options)
    assert run.lost_since.tolist() == [-1, 13] and (run.status == LOST).tolist() == [False, True]
    assert torch.equal(run.statuses == LOST, run.lost)


@pytest.mark.parametrize("cov", [[1.0, 2.0], [[1.0, 0.8], [0.8, 2.0]]])
@pytest.mark.parametrize("method", [da.EnKF(6, inflation=1.1), da.IEnKS(6, iterations=2)])
def test_a_rejected_observation_is_a_gap(generator, method, cov):
    values = 2 * normal(generator, 3, 8, 2)
    run = da.cycle(constant(values, cov), method, reject=2)
    expected = run.innovations.abs() > 2 * (run.prior_std**2 + torch.tensor([1, 2])).sqrt()
    assert torch.equal(run.rejected, expected) and expected.any()
    gaps = da.cycle(constant(values.masked_fill(expected, torch.nan), cov), method)
    assert gaps.rejected is None
    for name in ("mean", "std", "chi2", "inflation"):
        close(getattr(run, name), getattr(gaps, name))


def test_bad_arguments_name_the_spelling_that_works():
    with pytest.raises(ValueError, match="positive number or 'adaptive'"):
        da.EnKF(inflation="auto")
    for reject in (True, 0, "4", torch.nan):
        with pytest.raises((ValueError, TypeError), match="reject"):
            da.cycle(constant(torch.ones(1, 1)), reject=reject)
