"""A covariance that is carried in low rank, against the one that is carried whole."""

import pickle

import pytest
import torch

import torchda as da

N = 48


class Transport(torch.nn.Module):
    def __init__(self, cells=1):
        super().__init__()
        self.cells = cells
        self.source = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x):
        return x.roll(self.cells, -1) + self.source


def record(columns, times, batch=()):
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(*batch, times, len(columns), generator=generator, dtype=torch.float64)
    return lambda rows=slice(None): da.Observations(
        values[..., rows, :], range(1, times + 1)[rows], 0.5, operator=columns
    )


def carried(problem, **options):
    return da.cycle(problem, da.GaussNewton(), carry_covariance=True, backend="eager", **options)


@pytest.mark.parametrize("cells", [0, 5])
@pytest.mark.parametrize(
    "cov",
    [da.FFTCovariance(N, 1.5), da.DiagonalCovariance([[1.0], [4.0]])],
    ids=["smooth", "by member"],
)
def test_is_exact_while_the_model_keeps_b_and_the_rank_holds_all_observations(cells, cov):
    seen = record([3, 20], 4, (2,))
    problem = da.StrongConstraint(Transport(cells), seen(), torch.zeros(N).double(), cov)
    first = da.StrongConstraint(Transport(cells), seen(slice(3)), torch.zeros(N).double(), cov)
    run = pickle.loads(pickle.dumps(carried(first, window=2, rank=8))).resume(seen(slice(3, 4)))
    whole = carried(problem, window=2)
    torch.testing.assert_close(run.mean, whole.mean)
    torch.testing.assert_close(run.smoothed_std, whole.smoothed_std)


@pytest.mark.parametrize("prior", [0.5, None])
@pytest.mark.parametrize("weak", [False, True])
def test_one_window_gives_the_exact_std_of_a_parameter_in_any_rank(prior, weak):
    given = Transport(), record(list(range(0, N, 2)), 2)(), torch.zeros(N).double()
    cov, estimate = da.LowRankCovariance(torch.linspace(0, 1, N)[:, None], 1.0), {"source": prior}
    problem = da.StrongConstraint(*given, cov, estimate)
    if weak:
        problem = da.WeakConstraint(*given, cov, 0.1, estimate)
    run, whole = carried(problem, window=2, rank=2), carried(problem, window=2)
    torch.testing.assert_close(run.parameter_std, whole.parameter_std, rtol=1e-5, atol=0)
    with pytest.raises(AttributeError, match="low rank gives no prior_std"):
        run.prior_std  # noqa: B018


def test_a_higher_rank_comes_closer():
    observations = record(list(range(0, N, 6)), 4)()
    given = Transport(), observations, torch.zeros(N).double(), da.FFTCovariance(N, 3.0)
    problem = da.WeakConstraint(*given, da.FFTCovariance(N, 3.0, 0.01), {"source": 0.5})
    whole = carried(problem, window=2, shift=1)
    errors = [
        float((carried(problem, window=2, shift=1, rank=rank).mean - whole.mean).std())
        for rank in (2, 20)
    ]
    assert errors[1] < 0.01 * errors[0]
