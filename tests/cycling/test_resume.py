"""Whatever changes between the pieces of a run applies to the later rows alone."""

import functools

import cloudpickle
import pytest
import torch
from torch.testing import assert_close

import torchda as da

F64 = {"dtype": torch.float64}
Y = 2 * torch.randn(2, 6, 2, generator=torch.Generator().manual_seed(0), **F64)
U = torch.linspace(-1, 1, 7, **F64)[:, None]
PIECES = (slice(0, 2), slice(2, 4), slice(4, 6))
METHODS = {
    "perturbed": (da.EnKF(4, update="perturbed"), {}),
    "local": (da.LETKF(4, localization=da.GaspariCohn(2, observed=[1, 0])), {}),
    "smoother": (da.EnKS(4, lag=3, rotate=True), {}),
    "iterative": (da.IEnKS(4, lag=2, iterations=2), {}),
    "windows": (da.GaussNewton(da.Armijo()), {"window": 4, "shift": 3, "max_iterations": 3}),
}
#: What the second and the third piece have in place of the first's arguments.
CHANGES = {
    "errors": ({"cov": None, "std": [3.0, 0.2]}, {"cov": da.PerStep([9.0, 0.1])}),
    "operator": ({"operator": lambda x: 2 * x}, {"operator": lambda x: x + x, "cov": 4.0}),
    "loss": ({"loss": da.Huber(0.3)}, {"loss": da.Huber(0.5)}),
}


def model(x, u):
    return 0.9 * x + 0.2 * x.flip(1).sin() + u


def piece(rows, offset=None, **changed):
    steps = torch.arange(1, 7)[rows]
    when = {"steps": steps} if offset is None else {"times": steps.double() - offset}
    given = {"cov": 0.5, "operator": lambda x: x.flip(1)} | changed
    return da.Observations(Y[:, rows], **when, **given)


def cycled(observations, inputs, method, options, weak):
    arguments = (model, observations, torch.zeros(2, **F64), 1.0, *[0.1] * weak)
    problem = (da.WeakConstraint if weak else da.StrongConstraint)(*arguments, inputs=inputs)
    return da.cycle(problem, method, backend="eager", **options)


@functools.cache
def first_piece(name, weak, offset):
    """Return the run that every change starts from. Resuming leaves it as it is."""
    return cycled(piece(PIECES[0], offset), U[:2], *METHODS[name], weak)


@pytest.mark.parametrize(("weak", "offset"), [(False, None), (True, 0.5)])
@pytest.mark.parametrize(
    ("name", "change"),
    [(name, change) for name in METHODS for change in ("errors", "operator")]
    + [("windows", "loss")],
)
def test_pieces_equal_one_run_with_an_instrument_for_each(name, change, weak, offset):
    changes = ({}, *CHANGES[change])
    pieces = [piece(rows, offset, **c) for rows, c in zip(PIECES, changes, strict=True)]
    method, options = METHODS[name]
    run = first_piece(name, weak, offset)
    for later, inputs in zip(pieces[1:], (U[2:4], U[4:]), strict=True):
        before = run.smoothed.clone()
        run.forecast(2, inputs=U[:2])
        run.resume(later, inputs=-inputs)
        assert torch.equal(run.smoothed, before)
        run = cloudpickle.loads(cloudpickle.dumps(run)).resume(later, inputs=inputs)
    if name == "local":
        method = da.LETKF(4, localization=da.GaspariCohn(2, observed=[[1, 0]] * 3))
    whole = cycled(pieces, U, method, options, weak)
    for field in ("prior", "mean", "smoothed", "chi2", "statuses"):
        assert_close(getattr(run, field), getattr(whole, field), equal_nan=True)
    assert_close(run.innovations, torch.cat(whole.innovations, 1))
    assert_close(run.residuals, torch.cat(whole.residuals, 1))
    assert_close(run.forecast(1), whole.forecast(1))
    assert_close(run.innovation_statistics().mean, run.innovations.mean(1))


def test_an_equal_function_adds_no_instrument():
    run = cycled(piece(PIECES[0]), U, da.EnKF(4), {}, weak=False)
    assert len(run.resume(piece(PIECES[1])).problem.observations) == 1


def test_earlier_rows_keep_their_weight_and_their_function_in_a_bounded_window():
    first = da.Observations(torch.zeros(1, 1, **F64), [1], 0.1, lambda x: x)
    other = da.Observations([[0.0]], [1], 1.0)
    problem = da.StrongConstraint(lambda x: x, [first, other], [0.0], 1.0, bounds=(-9, 9))
    run = da.cycle(problem, da.GaussNewton(), window=3, backend="eager")
    run = run.resume([da.Observations([[6.0]], [2], 2.0, lambda x: 3 * x), None])
    run = run.resume([None, da.Observations([[1.0]], [3], 4.0)])
    assert run.mean[-1].item() == pytest.approx((9 + 1 / 4) / (1 + 10 + 1 + 9 / 2 + 1 / 4))
    assert [len(table) for table in run.innovations] == [2, 2]


def test_the_user_may_reuse_the_arrays_of_an_earlier_piece():
    values, cov = torch.ones(1, 1, **F64), torch.ones(1, **F64)
    problem = da.StrongConstraint(lambda x: x, da.Observations(values, [1], cov), [0.0], 1.0)
    run = da.cycle(problem, da.GaussNewton(), window=2, backend="eager")
    run = run.resume(da.Observations(values.fill_(4), [2], cov.fill_(2)))
    assert run.mean[-1].item() == pytest.approx((1 + 4 / 2) / (1 + 1 + 1 / 2))


def test_a_random_solver_goes_on_with_its_draws():
    method, options = da.ProbabilisticLM(noise=0.5), {"window": 2, "max_iterations": 2}
    run = cycled(piece(PIECES[0]), U, method, options, weak=False).resume(piece(PIECES[1]))
    assert_close(run.mean, cycled(piece(slice(4)), U, method, options, weak=False).mean)
