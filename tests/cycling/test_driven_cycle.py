import pickle

import pytest
import torch
from torch.testing import assert_close

import torchda as da
from tests.driven import F64, KINDS, Case, Q, randn

FIRST, LATER = slice(2), slice(2, None)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [da.EnKS(4), da.IEnKS(4, lag=None, iterations=2)], ids=type)
def test_an_exact_ensemble_gives_the_kalman_filter_and_smoother(kind, method):
    case = Case(kind)
    run = da.cycle(case.problem(), method, ensemble=case.exact_ensemble(), backend="eager")
    assert_close(run.mean, case.filtered(run.steps))
    assert_close(run.smoothed, case.smoothed()[:, run.steps])
    assert run.innovations.shape == case.values.shape


@pytest.mark.parametrize("kind", ["u", "member_times"])
def test_the_native_local_filter_is_the_kalman_filter(kind):
    case = Case(kind, b=[0.0, 0.8])
    method = da.LETKF(4, localization=da.GaspariCohn(1e6, observed=[1.0] if kind == "u" else None))
    run = da.cycle(case.problem(), method, ensemble=case.exact_ensemble(), backend="native")
    assert_close(run.mean, case.filtered(run.steps))


@pytest.mark.parametrize("kind", KINDS)
def test_a_first_window_is_the_kalman_smoother(kind):
    case = Case(kind)
    run = da.cycle(case.problem(), da.GaussNewton(), window=9, backend="eager")
    assert_close(run.mean, case.smoothed()[:, run.steps])


@pytest.mark.parametrize("kind", ["u", "std", "per_step", "member_times"])
def test_windows_with_a_known_start_run_on_their_own_inputs(kind):
    case = Case(kind, b=[0.0, 0.0])
    run = da.cycle(case.problem(), da.GaussNewton(), window=1, backend="eager")
    assert_close(run.mean, case.smoothed()[:, run.steps])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "method", [da.EnKS(5, lag=1, update="perturbed"), da.IEnKS(5, iterations=2), da.GaussNewton()]
)
def test_a_resumed_run_equals_an_unbroken_one(kind, method):
    case = Case(kind, q=Q)
    whole = da.cycle(case.problem(), method, backend="eager")
    rows = int(case.times[..., FIRST].max().ceil())
    first = da.cycle(case.problem(FIRST, rows), method, backend="eager")
    first = pickle.loads(pickle.dumps(first))
    resumed = first.resume(case.observations(LATER), inputs=case.inputs[:, rows:])
    resumed = pickle.loads(pickle.dumps(resumed))
    for name in ("steps", "mean", "prior", "smoothed", "innovations", "chi2"):
        assert_close(getattr(resumed, name), getattr(whole, name), equal_nan=True)


def test_resume_takes_the_whole_table_or_needs_none():
    case, method = Case("u"), da.EnKF(4)
    expected, later = da.cycle(case.problem(), method).mean, case.observations(LATER)
    assert_close(da.cycle(case.problem(FIRST), method).resume(later).mean, expected)
    first = da.cycle(case.problem(FIRST, 3), method)
    assert_close(first.resume(later, inputs=case.inputs).mean, expected)
    with pytest.raises(ValueError, match="pass inputs= with the 3 rows that follow"):
        first.resume(later)
    with pytest.raises(ValueError, match="inputs has 2 rows, but the 3 steps from step 3"):
        first.resume(later, inputs=case.inputs[:, 4:])
    with pytest.raises(ValueError, match="record's inputs have 2 columns"):
        first.resume(later, inputs=case.inputs[:, 3:, :1])
    with pytest.raises(ValueError, match="inputs"):
        first.resume(later, inputs=case.inputs[:2, 3:])


def test_resume_refuses_a_time_that_it_has_seen():
    case = Case("times")
    with pytest.raises(ValueError, match=r"time 3\.25, but the record already reaches"):
        da.cycle(case.problem(FIRST), da.EnKF(4)).resume(case.observations(slice(1, 3)))


@pytest.mark.parametrize("method", [da.EnKF(4), da.GaussNewton()])
def test_a_forecast_takes_the_future_inputs(method):
    case, future = Case("steps"), randn(3, 5, 2, seed=9)
    run = da.cycle(case.problem(FIRST), method)

    def expected(inputs):
        model, steps = run.problem.model, inputs.shape[1]
        return da.rollout(model, run.mean[:, -1], steps, inputs=inputs, parameters=case.parameters)

    assert_close(run.forecast(3), expected(case.inputs[:, 3:]))
    assert_close(run.forecast(5, inputs=future), expected(future))
    assert_close(run.forecast(5, inputs=future[:, :1]), expected(future[:, :1].expand(-1, 5, -1)))
    with pytest.raises(ValueError, match=r"pass inputs= of shape \(..., 4, 2\)"):
        run.forecast(4)
    with pytest.raises(ValueError, match="inputs has 5 rows"):
        run.forecast(6, inputs=future)


def test_gradients_reach_inputs_parameters_and_std():
    case = Case("member_times", q=Q)

    def mean(inputs, keep, std):
        case.inputs, case.parameters, case.std = inputs, {"keep": keep}, std
        return da.cycle(case.problem(), da.EnKF(4), differentiable=True).mean.sum()

    leaves = [t.requires_grad_() for t in (case.inputs, case.parameters["keep"], case.std)]
    assert torch.autograd.gradcheck(mean, leaves, fast_mode=True)


@pytest.mark.parametrize("bounds", [None, (-9, 9)])
def test_every_window_has_a_background(bounds):
    def twos(steps):
        return da.Observations(torch.full((len(steps), 1), 2.0, dtype=F64), steps, cov=1.0)

    run = da.cycle(
        da.StrongConstraint(lambda x: x, twos([1, 2]), [0.0], 1.0, bounds=bounds), window=1
    )
    assert run.steps == [1, 2]
    assert run.mean.flatten().tolist() == pytest.approx([1, 1.5])
    assert run.innovations.flatten().tolist() == pytest.approx([2, 1])
    assert run.resume(twos([3])).mean.flatten().tolist() == pytest.approx([1, 1.5, 1.75])
