import cloudpickle
import numpy as np
import pytest
import torch

import torchda as da
from tests.solvers.ensemble.linear import Case, close, seeded

EVERYWHERE = da.GaspariCohn(1e9, observed=[0, 1])


@pytest.mark.parametrize("p", [2, 7])
@pytest.mark.parametrize(
    ("method", "lag"),
    [
        (da.EnKF(5), 0),
        (da.EnKF(5, rotate=True), 0),
        (da.EnKS(5, lag=2, rotate=True), 2),
        (da.EnKS(5), 9),
        (da.IEnKS(5, lag=1, iterations=2, rotate=True), 1),
    ],
)
def test_an_exact_ensemble_gives_the_kalman_filter_and_smoother(method, lag, p):
    case = Case(weak=False, p=p)
    run = da.cycle(case.problem(), method, ensemble=case.exact_ensemble(5))
    close(torch.stack([run.mean, run.std]), case.lagged(0))
    close(torch.stack([run.smoothed, run.smoothed_std]), case.lagged(lag))
    counts = torch.tensor((~np.isnan(case.y)).sum(1))
    close((run.chi2 * counts).nansum(), case.posterior()[2])
    close(run.innovations, case.y - run.prior.numpy() @ case.h.T)
    close(run.residuals, case.y - run.mean.numpy() @ case.h.T)
    close(run.forecast(3), da.rollout(run.problem.model, run.mean[-1], 3))
    assert run.steps == case.steps and run.chi2[3].isnan()


@pytest.mark.parametrize("update", ["sqrt", "perturbed"])
def test_a_taper_that_reaches_everywhere_changes_nothing(update):
    case = Case(drift_variance=0.5)
    case.r = np.diag([0.5, 2.0])
    whole, local = (
        da.cycle(case.problem((9,)), da.EnKS(6, lag=1, update=update, localization=taper))
        for taper in (None, EVERYWHERE)
    )
    close(local.smoothed, whole.smoothed)
    close(local.parameter_std["drift"], whole.parameter_std["drift"])


def test_an_observation_reaches_as_far_as_the_users_coordinates_say():
    grid = torch.cartesian_prod(torch.arange(15.0), torch.arange(20.0)).double()
    observations = [
        da.Observations([[5.0]], [0], 1.0, [0]),
        da.Observations([[5.0]], [0], 1.0, lambda x: x[:, 7, 10:11]),
    ]
    problem = da.StrongConstraint(
        lambda x: x, observations, np.zeros(300), 1.0, state_shape=(15, 20)
    )
    taper = da.GaspariCohn(3.0, grid, [None, [[7, 10]]], period=(None, 20))
    moved = da.cycle(problem, da.LETKF(5, localization=taper)).mean[0].abs() > 1e-12
    row, column = grid.T
    near = (row.hypot(column.minimum(20 - column)) < 3) | ((row - 7).hypot(column - 10) < 3)
    assert torch.equal(moved, near)
    square = da.GaspariCohn(
        3.0, grid, [None, [[7, 10]]], distance=lambda a, b: (a - b).abs().amax(-1)
    )
    assert (da.cycle(problem, da.LETKF(5, localization=square)).mean.abs() > 1e-12).sum() == 9 + 25
    for taper, message in [
        (da.GaspariCohn(3), "coordinates"),
        (da.GaspariCohn(3, grid), "observed"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.cycle(problem, da.LETKF(5, localization=taper))
    with pytest.raises(ValueError, match="correlated"):
        da.cycle(Case().problem(), da.LETKF(5, localization=EVERYWHERE))


def test_inflation_spares_lagged_states_and_gaps():
    observations = da.Observations([[1.0], [np.nan], [np.nan]], [1, 2, 3], 1.0)
    problem = da.StrongConstraint(lambda x: x, observations, [0.0], 1.0)
    plain, inflated = (da.solve(problem, da.EnKS(8, inflation=factor)) for factor in (1, 1.5))
    close(inflated.trajectory, plain.trajectory)
    close((inflated.trajectory_std / plain.trajectory_std)[:, 0], [1, 1.5, 1.5, 1.5])


@pytest.mark.parametrize("backend", ["eager", "native"])
def test_models_and_operators_get_the_time(backend):
    def model(x, t):
        return x + t

    def operator(x, t):
        return x - t * (t - 1) / 2  # undoes the model

    values = np.random.default_rng(0).normal(size=(4, 1))
    seen = da.Observations(values, [6, 1, 3, 3], 1.0, operator)
    problem = da.StrongConstraint(model, seen, [1.0], 1.0, start_time=2)
    run = da.cycle(
        problem, da.EnKF(2), ensemble=1 + np.array([[-1], [1]]) / 2**0.5, backend=backend
    )
    close(run.mean[-1] - 28, [values.sum() / 5])
    close(run.residuals[0], values[0] - values.sum() / 5)
    close(run.times, [3.0, 5.0, 8.0])
    close(run.forecast(2).diff(dim=0)[:, 0], [8.0, 9.0])
    whole = da.cycle(problem, window=3, backend=backend)
    close(whole.mean[-1], run.mean[-1], 1e-7)
    close(da.cycle(problem, window=1, backend=backend).prior[1] - run.prior[1], [0.0], 1e-7)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("solver", [da.GaussNewton(), da.LMEnKS(30), None])
def test_one_variational_window_is_the_smoother(weak, solver):
    case = Case(weak=weak, drift_variance=0.5)
    run, (mean, _, chi2) = da.cycle(case.problem(), solver, window=5), case.posterior()
    close(run.smoothed, case.lagged(9)[0], 1e-5)
    close(run.parameters["drift"][-1], mean[-1], 1e-5)
    close(run.chi2, np.full(5, chi2 / 7), 1e-5)


@pytest.mark.parametrize(("window", "shift"), [(1, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("weak", [False, True])
def test_sliding_windows_match_solves_by_hand(window, shift, weak):
    case = Case(weak=False, steps=(1, 2, 4, 5, 7, 8, 9))
    model, q = case.problem().model, np.linspace(0.1, 0.9, 9)

    def posed(rows, start, background):
        seen = da.Observations(case.y[rows], np.array(case.steps[rows]) - start, case.r, case.h)
        if not weak:
            return da.StrongConstraint(model, seen, background, case.b)
        errors = da.PerStep(q[start : case.steps[rows][-1]])
        return da.WeakConstraint(model, seen, background, case.b, errors)

    run = da.cycle(posed(slice(None), 0, case.xb), da.GaussNewton(), window=window, shift=shift)
    start, states = 0, torch.tensor(case.xb)[None]
    for first in range(0, 7, shift):
        rows, anchor = slice(first, first + shift), first + shift - 1 - window
        earlier, start = start, case.steps[anchor] if anchor >= 0 else 0
        states = da.solve(posed(rows, start, states[start - earlier]), da.GaussNewton()).trajectory
        close(run.mean[rows], states[[step - start for step in case.steps[rows]]])
    close(run.forecast(2), da.rollout(model, states[-1], 2))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (da.EnKF(5, update="perturbed", inflation=1.1), {"keep_ensembles": True}),
        (da.LETKF(5, localization=da.GaspariCohn(2.5, observed=[0, 2]), rotate=True), {}),
        (da.EnKS(5, lag=2, rotate=True), {}),
        (da.EnKS(5), {}),
        (da.IEnKS(5, lag=2, iterations=2, inflation=1.1), {}),
        (da.GaussNewton(), {"window": 3, "shift": 2}),
        (da.LMEnKS(4), {"window": 2, "max_iterations": 3}),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(method, options, device):
    case = Case(drift_variance=0.5, steps=(1, 2, 4, 5, 7, 8, 9))
    case.r = np.diag([0.5, 2.0])

    def started(rows):
        problem = case.problem((2,), rows).to(device)
        return da.cycle(problem, method, generator=seeded(), backend="eager", **options)

    whole, first = started(slice(None)), started(slice(1))
    second = cloudpickle.loads(cloudpickle.dumps(first.resume(case.observations(slice(1, 4)))))
    second.forecast(2)
    second.resume(case.observations(slice(4, 5)))
    later = case.observations(slice(4, None))
    with torch.device("meta"):
        resumed = second.resume(later)
        ahead = resumed.forecast(2)
    for name in ("prior", "mean", "smoothed", "chi2", "innovations", "statuses"):
        close(getattr(resumed, name), getattr(whole, name), 1e-12)
    close(ahead, whole.forecast(2), 1e-12)
    assert resumed.steps == case.steps and first.steps == [1]


def test_resume_and_options_refuse_what_does_not_fit():
    case = Case()
    run = da.cycle(case.problem(), da.EnKF(4))
    for later, message in [
        (da.Observations([[1, 2]], [7], 1.0, case.h), "already reaches step 7"),
        (da.Observations([[1, 2]], [8], 1.0, [0, 1]), "operator"),
        (da.Observations([[1, 2, 3]], [8], 1.0), "2 columns"),
        (da.Observations(np.ones((2, 1, 2)), [8], 1.0, case.h), "batch shape"),
        ([case.observations()] * 2, "2 instruments"),
    ]:
        with pytest.raises(ValueError, match=message):
            run.resume(later)
    for method, options, message in [
        (da.EnKF(4), {"window": 2}, "window is for variational"),
        (da.EnKF(4), {"ensemble": np.ones((5, 3))}, "ensemble has shape"),
        (da.GaussNewton(), {"window": 2, "shift": 3}, "shift"),
        (da.GaussNewton(), {"differentiable": True}, "is for ensemble"),
    ]:
        with pytest.raises(ValueError, match=message):
            da.cycle(case.problem(), method, **options)
    with pytest.raises(AttributeError, match="keep_ensembles"):
        run.rank_histogram(np.zeros((8, 3)))
    with pytest.raises(ValueError, match="truth has shape"):
        run.rmse(np.zeros((4, 3)))


@pytest.mark.parametrize(
    "method", [da.EnKS(5, lag=2, rotate=True), da.LETKF(5, localization=da.GaspariCohn(2))]
)
def test_a_realization_that_blows_up_keeps_its_past(method):
    def cycled(values):
        seen = da.Observations(values, range(1, 9), 0.5)
        problem = da.StrongConstraint(lambda x: x - 0.1 * x**3, seen, [1.0, 1.0], 0.1)
        return da.cycle(problem, method, backend="native")

    values = torch.ones(9, 8, 2).double()
    clean, values[4, 2] = cycled(values), 1e9
    with pytest.warns(da.ConvergenceWarning, match="1 of 9 members had DIVERGED"):
        spoiled = cycled(values)
    others = torch.arange(9) != 4
    assert torch.equal(spoiled.smoothed[others], clean.smoothed[others])
    assert torch.equal(spoiled.mean[4, :2], clean.mean[4, :2])
    assert spoiled.mean[4, 6:].isnan().all() and spoiled.forecast(1)[4].isnan().all()
    assert torch.equal(spoiled.status == da.Status.CONVERGED, others)


def test_diagnostics_tell_a_tuned_filter_from_an_overconfident_one(generator):
    truth = torch.randn(4, 400, 2, generator=generator).double().cumsum(1)
    seen = da.observe(truth, range(400), [2.0, 0.5], generator=generator)
    right, wrong = (da.WeakConstraint(lambda x: x, seen, [0, 0], 1, q) for q in (1.0, 0.05))
    tuned = da.cycle(right, da.EnKF(59), keep_ensembles=True)
    with pytest.warns(da.ConvergenceWarning, match="4 of 4 members had LOST_TRACK"):
        bold = da.cycle(wrong, da.EnKF(59), keep_ensembles=True)
    statistics = tuned.innovation_statistics(burn_in=10)
    assert abs(tuned.chi2.mean() - 1) < 0.08 and bold.chi2.mean() > 2
    close(statistics.observation_variance.mean(0) / torch.tensor([2.0, 0.5]), [1, 1], 0.06)
    assert statistics.autocorrelation.mean().abs() < 0.06 and statistics.mean.abs().max() < 0.3
    assert bold.innovation_statistics().autocorrelation.min() > 0.3
    assert abs(tuned.rmse(truth).square().mean() / tuned.spread.square().mean() - 1) < 0.1
    level, u_shaped = (run.rank_histogram(truth).sum(0).view(6, 10).sum(1) for run in (tuned, bold))
    assert level.sum() == 3200 and level.max() < 1.25 * level.min()
    assert u_shaped[[0, 5]].min() > 3 * u_shaped[1:5].max()
    spread = tuned.forecast_ensemble(50)[:, :, -1].var(1).mean()
    assert abs(spread / 50.7 - 1) < 0.2


def test_the_rank_histogram_counts_members_below_and_skips_nan():
    ensemble = np.arange(3.0).reshape(3, 1, 1).repeat(5, 1)
    truth = np.array([[-1], [0.5], [0.7], [9], [np.nan]])
    assert da.diagnostics.rank_histogram(ensemble, truth).tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize("method", [da.EnKF(4), da.GaussNewton()])
def test_instruments_keep_their_own_times_across_a_resume(method):
    def seen(steps, index):
        return da.Observations(np.array(steps)[:, None], steps, 1.0, [index])

    def cycled(steps):
        observations = [seen([1, 3], 0), seen(steps, 1)]
        return da.cycle(da.StrongConstraint(lambda x: x.flip(1), observations, [0, 0], 1), method)

    whole, resumed = cycled([2, 3, 5]), cycled([2, 3]).resume([None, seen([5], 1)])
    close(resumed.mean, whole.mean)
    close(resumed.innovations[1][:, 0], torch.tensor([2, 3, 5]) - whole.prior[1:, 1])
    assert whole.steps == [1, 2, 3, 5]


def test_the_prior_spread_is_that_of_the_kalman_forecast():
    seen = da.Observations([[1.0], [2.0], [0.5]], [1, 2, 3], 0.5)
    problem = da.StrongConstraint(lambda x: 0.9 * x, seen, [0.0], 2.0)
    run = da.cycle(problem, da.EnKF(2), ensemble=[[-1.0], [1.0]])
    variance = 2.0
    for found in run.prior_std:
        variance *= 0.81
        close(found, np.sqrt([variance]))
        variance = 1 / (1 / variance + 2)
