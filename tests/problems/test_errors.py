import numpy as np
import pytest
import torch

import torchda as da

MODEL = da.models.Lorenz63()


def observations(values=((1.0, 2.0, 3.0),), steps=(2,), cov=1.0, operator=None):
    return da.Observations(values, steps, cov, operator)


def problem(obs=None, background=(1.0, 2.0, 3.0), background_cov=1.0, model=MODEL, **options):
    return da.StrongConstraint(model, obs or observations(), background, background_cov, **options)


BAD = [
    (lambda: observations(steps=[1, 2]), r"values has shape \(1, 3\), but 2 steps"),
    (lambda: observations(steps=[-1]), "steps must not be negative"),
    (lambda: observations(steps=[0.5]), "whole numbers"),
    (lambda: observations(steps=[10**12]), "past the limit"),
    (lambda: observations(values=[["a", "b", "c"]]), "values must be an array of real numbers"),
    (lambda: observations(values=np.zeros((0, 1, 3))), "batch is empty"),
    (lambda: observations(cov=0.0), "cov is not positive definite"),
    (lambda: observations(cov=[1, 2]), r"cov has shape \(2,\)"),
    (lambda: observations(operator=[0, 1]), r"operator has shape \(2,\)"),
    (lambda: problem(observations(operator=[0, 1, 3])), "index 3"),
    (lambda: problem(observations(values=[[1.0]])), "1 columns, but the state has 3"),
    (
        lambda: problem(background_cov=np.eye(2)),
        r"background_cov has shape \(2, 2\), but the state",
    ),
    (lambda: problem(background_cov=np.ones((3, 3))), "background_cov is not positive definite"),
    (lambda: problem(background_cov=np.tril(np.ones((3, 3)))), "not symmetric"),
    (lambda: problem(background=np.zeros((0, 3))), "batch is empty"),
    (lambda: problem(observations(np.ones((2, 1, 3))), np.ones((3, 3))), "do not broadcast"),
    (lambda: problem(estimate=["roh"]), "Did you mean 'rho'"),
    (lambda: problem(estimate={"rho": -1}), "prior variance of 'rho' must be positive"),
    (lambda: problem(steps=1), "observations at step 2"),
    (lambda: da.solve(problem(model=lambda x: x[:, :2])), "model returns 2 variables"),
    (lambda: da.solve(problem(model=lambda x: x - x.mean(0))), "treat rows independently"),
    (lambda: da.solve(problem(observations(operator=lambda x: x[:, :1]))), "operator returns 1"),
    (lambda: da.solve(problem(), da.GaussNewton), "solver must be a solver"),
    (lambda: da.solve(problem(), backend="fast"), "backend must be one of"),
    (lambda: da.solve(problem(), max_iterations=-1), "max_iterations must not be negative"),
    (lambda: da.solve(problem(), ftol=float("nan")), "ftol must be finite"),
    (lambda: da.LeastSquares(torch.sub, np.ones((2, 3)), args=(np.ones((3, 3)),)), "broadcast"),
    (lambda: da.Integrator(torch.sin, 0.1, "rk3"), "scheme must be one of"),
    (lambda: da.rollout(MODEL, [1, 2, 3], -1), "steps must not be negative"),
    (lambda: da.rollout(MODEL, [1, 2], 1), "Lorenz63 has 3 variables"),
    (lambda: da.Armijo(shrink=2), "shrink must lie between"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_gets_an_error_that_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("method", ["cost", "gradient"])
def test_least_squares_has_no_parameters(method):
    evaluate = getattr(da.LeastSquares(lambda x: x - 1, [3.0]), method)
    assert evaluate([3.0], {}) == 2
    with pytest.raises(ValueError, match=r"parameters has \['rate'\], but LeastSquares"):
        evaluate([3.0], {"rate": 1.0})


def test_negative_members_count_from_the_end():
    batch = problem(background=[[1.0, 2.0, 3.0], [4.0, 5.0, 6.0], [7.0, 8.0, 9.0]])
    assert batch.select([-1, 0, -2]).background[:, 0].tolist() == [7, 1, 4]


def test_a_start_time_must_be_finite():
    with pytest.raises(ValueError, match="start_time must be finite, but it is nan"):
        da.rollout(MODEL, [1.0, 2.0, 3.0], 2, start_time=float("nan"))
    with pytest.raises(ValueError, match="start_time must be finite, but it is inf"):
        da.solve(problem(start_time=float("inf")))
