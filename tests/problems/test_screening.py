import numpy as np
import pytest
import torch

import torchda as da


class Drift(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x):
        return 0.8 * x + self.rate


def spread(steps, q):
    """The standard deviation of y - H(x_b), from the Kalman filter's forecast of (x, rate)."""
    cov, step, found = np.diag([4.0, 0.25]), np.array([[0.8, 1], [0, 1]]), []
    for _ in range(steps):
        cov = step @ cov @ step.T + np.diag([q, 0])
        found.append((cov[0, 0] + 0.5) ** 0.5)
    return np.array(found)


def posed(values, q, **options):
    seen = da.Observations(values[..., None], range(1, values.shape[-1] + 1), 0.5)
    if q:
        return da.WeakConstraint(Drift(), seen, [0.0], 4.0, q, {"rate": 0.25}, **options)
    return da.StrongConstraint(Drift(), seen, [0.0], 4.0, {"rate": 0.25}, **options)


@pytest.mark.parametrize(
    ("q", "steps", "margin", "options"),
    [(0, 9, 1e-6, {}), (1, 9, 1e-6, {}), (1, 200, 0.25, {}), (0, 9, 1e-6, {"bounds": (-1, None)})],
)
def test_what_lies_beyond_the_threshold_is_left_out(q, steps, margin, options):
    random = np.random.default_rng(0)
    far = random.random((3, steps)) < 0.3
    values = 3 * spread(steps, q) * np.where(far, 1 + margin, 1 - margin)
    values *= random.choice([-1, 1], far.shape)
    values[0, 2], far[0, 2] = np.nan, False
    solution = da.solve(posed(values, q, **options), reject=3, backend="eager")
    np.testing.assert_array_equal(solution.rejected[..., 0], far)
    by_hand = da.solve(posed(np.where(far, np.nan, values), q, **options), backend="eager")
    assert by_hand.rejected is None
    torch.testing.assert_close(solution.x, by_hand.x)
    torch.testing.assert_close(solution.implausible, by_hand.implausible)


def test_points_are_flagged_in_the_order_given():
    random = np.random.default_rng(1)
    grid, values = da.Grid({"y": range(20), "x": range(15)}), random.normal(size=100)
    values[[3, 77]] = 30, -30
    positions, steps = random.uniform(0, 14, (100, 2)), random.integers(0, 4, 100)
    seen = da.Observations.at(grid, positions, values, steps, std=1.0)
    solution = da.solve(da.StrongConstraint(lambda x: x, seen, 0.0, 1.0), reject=5, backend="eager")
    assert solution.rejected.shape == seen.values.shape
    assert solution.rejected[:, 0].nonzero().flatten().tolist() == [3, 77]


def test_reject_needs_priors_and_a_number():
    seen = da.Observations([[1.0]], [1], 1.0)
    for problem, reject, message in [
        (da.StrongConstraint(Drift(), seen, [0.0]), 3, "background_cov is None"),
        (da.StrongConstraint(Drift(), seen, [0.0], 1.0, ["rate"]), 3, "'rate' has none"),
        (da.StrongConstraint(Drift(), seen, [0.0], 1.0), True, "positive number"),
        (da.LeastSquares(lambda x: x, [1.0]), 3, "reject needs a StrongConstraint"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            da.solve(problem, reject=reject)
