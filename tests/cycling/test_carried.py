"""``carry_covariance=True`` against a Kalman filter in NumPy."""

import pickle
import warnings

import numpy as np
import pytest
import torch

import torchda as da

N, STEPS = 3, [0, 1, 3, 4, 6, 7, 8, 10]
H = np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]])


class Linear(torch.nn.Module):
    """x' = A x + G f + u."""

    def __init__(self, a):
        super().__init__()
        self.a, self.g = torch.tensor(a), torch.tensor([[1.0, 0], [0.5, 1], [0, -1]]).double()
        self.f = torch.nn.Parameter(torch.tensor([0.1, -0.2], dtype=torch.float64))

    def forward(self, x, u):
        return x @ self.a.to(x).T + self.g.to(x) @ self.f + u


class Case:
    def __init__(self, b=(1.0, 0.5, 2.0), q=None, prior=0.3, model="mixing"):
        random = np.random.default_rng(0)
        a = 0.9 * np.linalg.qr(random.normal(size=(N, N)))[0]
        a = {"mixing": a, "singular": a * [1, 1, 0], "contracting": 1e-9 * a}[model]
        self.model, self.b, self.q, self.prior = Linear(a), b, q, prior
        self.inputs, self.x0 = random.normal(size=(2, 10, N)), random.normal(size=(2, N))
        states = da.rollout(self.model, self.x0, 10, inputs=self.inputs).detach().numpy()
        self.values = states[:, STEPS] @ H.T + 0.6 * random.normal(size=(2, len(STEPS), 2))
        self.values[0, 1], self.values[1, 4, 0], self.values[1, 5] = np.nan, np.nan, np.nan

    def observations(self, rows=slice(None)):
        return da.Observations(self.values[:, rows], STEPS[rows], 0.5, operator=H)

    def problem(self, rows=slice(None), **options):
        given = self.model, self.observations(rows), self.x0, self.b
        options |= {"estimate": {"f": self.prior}, "inputs": self.inputs}
        if self.q is None:
            return da.StrongConstraint(*given, **options)
        return da.WeakConstraint(*given, self.q, **options)

    def kalman(self, member):
        """Return the forecast's and the analysis's mean and std. 1e9 stands for no prior."""
        a, g = self.model.a.numpy(), self.model.g.numpy()
        step = np.block([[a, g], [np.zeros((2, N)), np.eye(2)]]).astype(np.longdouble)
        mean = np.r_[self.x0[member], 0.1, -0.2]
        cov = np.diag([*(self.b or [1e9] * N), *[self.prior or 1e9] * 2]).astype(np.longdouble)
        found = []
        for k in range(STEPS[-1] + 1):
            if k:
                mean = step @ mean + np.r_[self.inputs[member, k - 1], 0, 0]
                cov = step @ cov @ step.T + np.diag([*(self.q or [0] * N), 0, 0])
            if k in STEPS:
                before = mean, np.sqrt(cov.diagonal())
                for row, y in zip(H, self.values[member, STEPS.index(k)], strict=True):
                    if not np.isnan(y):
                        row = np.r_[row, 0, 0]
                        gain = cov @ row / (row @ cov @ row + 0.5)
                        mean, cov = mean + gain * (y - row @ mean), cov - np.outer(gain, row @ cov)
                found.append([*before, mean, np.sqrt(cov.diagonal())])
        return np.array(found, float)

    def check(self, run, shift, first=0, tolerance=1e-6):
        ends = [k for k in sorted({*range(shift - 1, 8, shift), 7}) if k >= first]
        mean = torch.cat([run.mean, run.parameters["f"]], -1)
        std = torch.cat([run.std, run.parameter_std["f"]], -1)
        for member in range(2):
            exact, close = self.kalman(member), {"atol": tolerance, "rtol": tolerance}
            np.testing.assert_allclose(mean[member, ends], exact[ends, 2], **close)
            np.testing.assert_allclose(std[member, ends], exact[ends, 3], **close)
            if self.b and self.prior:
                starts = slice(0, None, shift)
                np.testing.assert_allclose(run.prior[member, starts], exact[starts, 0, :N], **close)
                np.testing.assert_allclose(
                    run.prior_std[member, starts], exact[starts, 1, :N], **close
                )


def carried(problem, method=None, **options):
    return da.cycle(problem, method, carry_covariance=True, backend="eager", **options)


@pytest.mark.parametrize("q", [None, (0.2, 0.0, 0.1)])
@pytest.mark.parametrize(
    ("window", "shift", "options"),
    [
        (1, 1, {"model": "singular"}),
        (3, 3, {"b": (0.0, 1.0, 0.0)}),
        (4, 1, {}),
        (3, 2, {"model": "contracting"}),
    ],
)
def test_equals_the_kalman_filter(q, window, shift, options):
    case = Case(q=q, **options)
    case.check(carried(case.problem(), da.GaussNewton(), window=window, shift=shift), shift)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": None},
        {"b": None, "q": (0.2, 0.1, 0.1)},
        {"b": None, "prior": None, "model": "singular"},
    ],
)
def test_what_has_no_prior_is_unknown_until_the_data_determine_it(options):
    case = Case(**options)
    with pytest.warns(da.ConvergenceWarning, match="SINGULAR"):
        run = carried(case.problem(), da.GaussNewton(), window=2, shift=1)
    case.check(run, 1, first=4, tolerance=1e-5)
    std = torch.cat([run.std, run.parameter_std["f"]], -1)
    unknown = np.stack([case.kalman(member)[:, 3] > 100 for member in range(2)])
    np.testing.assert_array_equal(std.isinf(), unknown)
    np.testing.assert_array_equal(run.statuses == da.Status.SINGULAR, unknown.any(-1))


@pytest.mark.parametrize(
    "method",
    [None, da.GaussNewton(da.Armijo(), da.ConjugateGradient(1e-10))],
    ids=["default", "cg"],
)
@pytest.mark.parametrize("q", [None, (0.2, 0.0, 0.1)])
def test_a_pickled_run_resumes_within_a_window(method, q):
    case = Case(q=q)
    run = carried(
        case.problem(slice(5), parameter_guess={"f": [3.0, 1.0]}), method, window=3, shift=2
    )
    case.check(pickle.loads(pickle.dumps(run)).resume(case.observations(slice(5, None))), 2)


def test_single_precision():
    case = Case(q=(0.2, 0.1, 0.1))
    run = carried(case.problem().to(torch.float32), window=2)
    assert run.std.dtype == torch.float32
    case.check(run, 2, tolerance=1e-3)


def test_observations_between_steps_end_as_in_one_window():
    values, times = [[1.0], [2.0], [0.5], [1.5]], [0.5, 1.25, 2.0, 3.0]
    observations = da.Observations(values, times=times, cov=0.3)
    problem = da.WeakConstraint(lambda x: 0.8 * x, observations, [0.0], 1.0, 0.5)
    whole, run = da.solve(problem, backend="eager"), carried(problem, window=1)
    torch.testing.assert_close(run.mean[-1], whole.x[-1])
    torch.testing.assert_close(run.std[-1], whole.std[-1])


def test_a_member_that_fails_leaves_the_others_alone():
    case = Case()
    case.x0[1, 0] = np.nan
    with pytest.warns(da.ConvergenceWarning, match="NONFINITE_START"):
        run = carried(case.problem(), window=4)
    np.testing.assert_allclose(run.mean[0, -1], case.kalman(0)[-1, 2, :N], atol=1e-6)
    assert run.std[1].isnan().all()


def test_a_static_prior_of_a_parameter_is_warned_of_once_a_second_window_uses_it():
    case = Case()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = da.cycle(case.problem(slice(4)), window=4, backend="eager")
        da.cycle(Case(prior=None).problem(), window=4, backend="eager")
    with pytest.warns(UserWarning, match="'f' back to the first prior.*carry_covariance=True"):
        run.resume(case.observations(slice(4, None)))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (da.Shooting(), {}, "Shooting cannot"),
        (da.LMEnKS(), {}, "LMEnKS cannot"),
        (da.GaussNewton(step=da.Alternating()), {}, "Alternating cannot"),
        (da.GaussNewton(step=da.ConjugateGradient(model=abs)), {}, "model= of ConjugateGradient"),
        (da.EnKF(), {}, "carry_covariance is for variational solvers"),
        (da.EnVar(), {}, "carry_covariance is for variational solvers"),
        (None, {"rank": 0}, "rank"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(ValueError, match=message):
        carried(Case().problem(), method, **options)


def test_refusals_of_problems():
    with pytest.raises(ValueError, match="cannot keep to bounds"):
        carried(Case().problem(parameter_bounds={"f": (0, 1)}))
    with pytest.raises(ValueError, match="pass rank=3"):
        carried(Case(b=None).problem(), rank=2)
    with pytest.raises(ValueError, match="0 where model_error_cov is not"):
        carried(Case(b=(0.0, 1, 1), q=(1.0, 1, 1)).problem(), rank=2)
    with pytest.raises(ValueError, match="pass carry_covariance=True too"):
        da.cycle(Case().problem(), window=1, rank=2)
