"""A parameter's prior and the χ² test, on problems small enough to do by hand."""

import pytest
import torch
from scipy.stats import chi2
from torch import nn

import torchda as da

F64 = {"dtype": torch.float64}


class Drift(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.ones((), **F64))

    def forward(self, x):
        return x + self.rate


def drifting(weak, **options):
    """From a known 0, a rate with the prior 1 ± 2 is observed as 6 ± 1."""
    seen = da.Observations(torch.tensor([[6.0]], **F64), [1], 0.5 if weak else 1.0)
    kind = da.WeakConstraint if weak else da.StrongConstraint
    problem = kind(Drift(), seen, [0.0], 0.0, *[0.5] * weak, {"rate": 4.0}, **options)
    return da.solve(problem, backend="eager")


@pytest.mark.parametrize("weak", [False, True])
def test_a_prior_is_weighted_by_its_variance(weak):
    solution = drifting(weak)
    assert solution.parameters["rate"].item() == pytest.approx(5)
    assert solution.covariance(1)[1, 1].item() == pytest.approx(0.8)
    assert solution.covariance(1)[0, 1].item() == pytest.approx(0.4 if weak else 0.8)
    assert solution.sample_std(3000)[1]["rate"].item() == pytest.approx(0.8**0.5, rel=0.05)


@pytest.mark.parametrize("weak", [False, True])
def test_a_bound_on_a_parameter_with_a_prior_is_in_its_own_units(weak):
    solution = drifting(weak, parameter_bounds={"rate": (None, 3)})
    assert solution.parameters["rate"].item() == pytest.approx(3)


@pytest.mark.parametrize(("bounds", "freedom"), [(None, 2), ((0, 0), 3)])
def test_implausible_starts_at_the_quantile_for_the_data_less_the_free_unknowns(bounds, freedom):
    pattern = torch.tensor([1.0, -1.0, -1.0, 1.0], **F64)[:, None] / 2  # no line fits any of it
    size = (chi2.isf(1e-4, freedom) * torch.tensor([0.99, 1.01], **F64)).sqrt()
    seen = da.Observations(size[:, None, None] * pattern, range(4), 1.0)
    problem = da.StrongConstraint(
        Drift(), seen, [0.0], None, ["rate"], parameter_bounds={"rate": bounds}
    )
    solution = da.solve(problem, da.GaussNewton(), backend="eager")
    assert solution.implausible.tolist() == [False, True]
