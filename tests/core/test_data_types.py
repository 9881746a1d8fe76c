"""Integers, masked arrays, lists and pandas objects mean what they mean in NumPy."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchda as da
from torchda.core.tensors import as_real

TIMES = 1_700_000_000 + np.arange(0, 60, 6)
FORMULAS = {
    "quotient": lambda xp, t: t / 60 - 1.7e9 / 60,
    "difference": lambda xp, t: t - 1.7e9,
    "function": lambda xp, t: (xp.sqrt(t) - 41231) * 1e3,
    "mean": lambda xp, t: t - t.mean() if xp is np else t - t.reshape(-1, 10).mean(1, True),
    "truth values": lambda xp, t: (t > TIMES[3]) * 0.1,
    "choice": lambda xp, t: xp.where(t > TIMES[3], t, 1.7e9) - 1.7e9,
}


@pytest.mark.parametrize("backend", ["eager", "auto", "native"])
@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_arithmetic_on_integer_args_is_in_float64(formula, backend):
    problem = da.LeastSquares(lambda x, t: x - formula(torch, t), np.zeros(10), args=(TIMES,))
    found = da.solve(problem, backend=backend).x
    np.testing.assert_allclose(found, formula(np, TIMES), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("backend", ["eager", "auto"])
@pytest.mark.parametrize("kind", [np.array, np.ma.array, torch.tensor])
def test_an_integer_arg_is_both_index_and_number(kind, backend):
    problem = da.LeastSquares(lambda x, i: x.gather(1, i) - i / 3, np.ones(3), (kind([2, 0, 1]),))
    np.testing.assert_allclose(da.solve(problem, backend=backend).x, np.arange(3) / 3, atol=1e-10)


def test_masked_integer_args_are_gaps():
    counts = np.ma.masked_equal([2, -999, 4], -999)
    problem = da.LeastSquares(lambda x, y: (x - y).nan_to_num(), [0], args=(counts,))
    assert da.solve(problem).x.item() == pytest.approx(3)


ROW = np.ma.masked_equal([1, -9], -9)
FRAME = pd.DataFrame({"a": pd.array([1], "Int64"), "b": pd.array([None], "Float64")})


@pytest.mark.parametrize(
    "given",
    [ROW, [ROW], [[ROW]], [1, np.ma.masked], [1, None], [1, pd.NA], FRAME, [FRAME], FRAME.iloc[0]],
)
def test_gaps_become_nan(given):
    found = as_real(given, "values")
    assert found.dtype == torch.float64
    np.testing.assert_equal(found.flatten().numpy(), [1, np.nan])


def test_a_tensor_among_numbers_keeps_its_gradient():
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(as_real([[rate, 0], [0, rate]], "cov").sum(), rate)[0] == 2


@pytest.mark.parametrize(
    "q",
    [
        [1, 0.1],
        (np.int64(1), 0.1),
        [torch.tensor(1), np.float64(0.1)],
        [[1, 0], np.array([0, 0.1])],
        pd.Series([1, 0.1], index=["b", "a"]),
    ],
)
def test_a_list_of_mixed_types_is_one_covariance(q):
    y, differences = np.random.default_rng(0).normal(size=(5, 2)), np.diff(np.eye(5), axis=0)
    problem = da.WeakConstraint(lambda x: x, da.Observations(y, range(5), 1), [0, 0], None, q)
    for found, column, variance in zip(da.solve(problem).x.T, y.T, [1, 0.1], strict=True):
        right = np.linalg.solve(np.eye(5) + differences.T @ differences / variance, column)
        np.testing.assert_allclose(found, right, atol=1e-8)


@pytest.mark.parametrize(
    "steps",
    [
        np.arange(50) * 0.1 / 0.1,
        torch.arange(50) * 0.1 / 0.1,
        np.arange(50).astype(object),
        pd.Series(range(50), dtype="Int64"),
    ],
)
def test_steps_are_whole_to_rounding(steps):
    assert da.Observations(np.ones((50, 1)), steps, 1.0).steps == list(range(50))


@pytest.mark.parametrize(
    ("steps", "shown"), [([0, 1.0000001], "1.0000001"), (np.ma.masked_equal([0, 9], 9), "nan")]
)
def test_a_step_that_is_not_whole_is_shown_in_full(steps, shown):
    with pytest.raises(ValueError, match=f"{shown} at the index 1"):
        da.Observations(np.ones((2, 1)), steps, 1.0)


def test_promoted_values_still_mix_with_float32_data():
    def residual(x, t):
        filled = torch.zeros(len(t), 2).index_add_(1, torch.tensor([1, 0]), t / 4)
        return x - (t / 2) @ torch.eye(2) - filled

    found = da.solve(da.LeastSquares(residual, [0, 0], (np.array([1, 2]),)), backend="eager")
    assert found.x.tolist() == pytest.approx([1, 1.25])


def test_a_float32_problem_warns_of_integers_that_it_rounds():
    with pytest.warns(UserWarning, match=r"args\[0\] has integers up to 1,700,000,054"):
        da.LeastSquares(lambda x, t: x - t / 60, torch.zeros(10), (TIMES,))


@pytest.mark.parametrize("bounds", [pd.Series([0, 2], [1, 0]), np.array([[None], [2]])])
def test_bounds_are_read_by_position(bounds):
    assert da.solve(da.LeastSquares(lambda x: x - 5, [1], bounds=bounds)).x == 2


@pytest.mark.parametrize("members", [pd.Series([0, 2], [7, 8]), np.array([True, False, True])])
def test_members_are_selected_as_in_numpy(members):
    problem = da.LeastSquares(lambda x: x, [[5], [6], [7]])
    assert problem.select(members).x0.tolist() == [[5], [7]]
