"""Small programs whose results a release stored, and how their contents are read.

They use only the public API, so that they run under every release. The stored pickles name the
functions and classes of this module: keep its name and theirs.
"""

import numpy as np
import pandas as pd
import torch
from torch import nn

import torchda as da

START = [1.0, 2.0, 20.0]
EARLY, LATE = [1, 3, 4, 6, 8], [9, 11, 12]
SHARD_SIZE = 2


def seeded():
    return torch.Generator().manual_seed(7)


def noise(*shape):
    return torch.randn(shape, generator=seeded(), dtype=torch.float64)


def forced(x, t):
    return torch.sin(3 * t) - 0.5 * x


def squared(x):
    return x[:, :2].square() / 10


class Doubled(da.Covariance):
    """A user's own covariance, 4 I."""

    def color(self, v):
        return 2 * v

    def whiten(self, x):
        return x / 2


def lorenz():
    return da.models.Lorenz63(dt=0.01)


def linear(inputs, outputs):
    layer = nn.Linear(inputs, outputs, dtype=torch.float64)
    with torch.no_grad():
        layer.weight.copy_(0.3 * noise(outputs, inputs))
        layer.bias.copy_(0.1 * noise(outputs))
    return layer


def values(steps, centers, batch=(2,)):
    """Return ``(*batch, len(steps), len(centers))`` numbers that depend on the step alone."""
    table = noise(20, *batch, len(centers)).movedim(0, -2)
    return torch.tensor(centers, dtype=torch.float64) + 0.5 * table[..., steps, :]


def whole(steps, batch=(2,)):
    return da.Observations(values(steps, START, batch), steps, 2.0)


def ring(steps):
    return da.Observations(values(steps, [3.0] * 4), steps, 1.0, [0, 2, 4, -2])


def instruments(steps):
    """Three instruments: correlated with a gap, robust through a matrix, and a function."""
    gappy = values(steps, START[:2])
    gappy[0, 0, 1] = torch.nan
    return [
        da.Observations(gappy, steps, [[2.0, 0.5], [0.5, 1.0]], [0, 1], loss=da.Cauchy(3.0)),
        da.Observations(values(steps[::2], [21.0]), steps[::2], 1.0, [[1, 0, 1.0]], loss="huber"),
        da.Observations(values(steps[1:], [0.1, 0.4], ()), steps[1:], [1.0, 2.0], squared),
    ]


def labeled(steps):
    days = pd.Timestamp("2020-02-27") + pd.to_timedelta(steps, "D")
    table = pd.DataFrame(values(steps, [0.5, 1.0], ()).numpy(), days, ["level", "flow"])
    return da.read_observations(table, cov=0.2, start="2020-02-27", step="1D")


def strong(record, *arguments, **options):
    return da.StrongConstraint(lorenz(), record, START, *arguments, **options)


def weak(record, model_error_cov, **options):
    return da.WeakConstraint(lorenz(), record, START, 2.0, model_error_cov, **options)


def on_ring(record, cov):
    return da.StrongConstraint(da.models.Lorenz96(8), record, 3 + noise(8), cov)


def driven(record):
    model = da.Integrator(forced, 0.1, "rk2", 2)
    return da.WeakConstraint(model, record, [0.5, 1.0], Doubled(), 0.1, start_time=1.5)


def varying(record):
    variances = da.DiagonalCovariance(0.05 + noise(2, 14, 3).square())
    return weak(record, da.PerStep(variances), steps=14, first_guess="observations")


def bounded(record):
    limits = {"bounds": ([1.2, None, None], None), "parameter_bounds": {"rho": (27.9, 28.1)}}
    guess = {"rho": [28.0, 27.95]}
    return weak(record, 0.1, estimate={"rho": 1.0}, parameter_guess=guess, **limits)


def hybrid(record):
    model = da.Hybrid(lorenz(), linear(3, 3))
    cov = da.LowRankCovariance(noise(3, 1), 1.0)
    return da.StrongConstraint(model, record, START, cov, {"bias": [0.1, 0.2, 0.3]})


LOCAL = da.LETKF(5, inflation=1.05, rotate=True, localization=da.GaspariCohn(3, period=8))
INCREMENTAL = da.GaussNewton(da.Regularization(), da.ConjugateGradient(1e-3))

#: By name: the observations at given steps, their problem, and the other arguments of ``cycle``.
RUNS = {
    "filter": (
        lambda steps: whole(steps, (2, 1)),
        lambda record: strong(record, 2.0, {"rho": 1.0}),
        {"method": da.EnKF(6, update="perturbed"), "keep_ensembles": True},
    ),
    "letkf": (ring, lambda record: on_ring(record, da.FFTCovariance(8, 1.0)), {"method": LOCAL}),
    "enks": (labeled, driven, {"method": da.EnKS(5, lag=2)}),
    "ienks": (whole, lambda record: weak(record, 0.1), {"method": da.IEnKS(5, lag=2)}),
    "hybrid": (whole, hybrid, {"method": da.EnKF(5)}),
    "4dvar": (whole, lambda record: strong(record, 2.0), {"window": 2}),
    "instruments": (
        instruments,
        lambda record: strong(record, torch.eye(3) + 0.3),
        {"method": da.GaussNewton(da.Armijo()), "window": 3, "shift": 2, "max_iterations": 3},
    ),
    "bounded": (whole, bounded, {"method": da.LevenbergMarquardt(), "window": 2}),
    "incremental": (
        ring,
        lambda record: on_ring(record, 1.0),
        {"method": INCREMENTAL, "window": 3, "max_iterations": 2},
    ),
    "weak": (whole, varying, {"method": da.GaussNewton(), "window": 3, "max_iterations": 2}),
    "shooting": (labeled, driven, {"method": da.Shooting(), "window": 3}),
    "lmenks": (labeled, driven, {"method": da.LMEnKS(6), "window": 3, "max_iterations": 2}),
    "probabilistic": (
        whole,
        lambda record: strong(record, 2.0),
        {"method": da.ProbabilisticLM(noise=0.1), "window": 3, "max_iterations": 2},
    ),
    "alpha": (
        whole,
        lambda record: da.WeakConstraint.from_alpha(lorenz(), record, START, [0.5, 2.0], ["rho"]),
        {"method": da.GaussNewton(), "window": 3, "max_iterations": 2},
    ),
}


def run(name):
    observed, posed, options = RUNS[name]
    return da.cycle(posed(observed(EARLY)), generator=seeded(), backend="eager", **options)


def later(name):
    return RUNS[name][0](LATE)


def solutions():
    fit = da.LeastSquares(lambda x: x.square() - 3, [[1.0], [4.0]])
    return {
        "strong": da.solve(strong(whole(EARLY), 2.0, {"rho": 1.0})),
        "weak": da.solve(driven(labeled(EARLY))),
        "ensemble": da.solve(weak(whole(EARLY), 0.1), da.EnKS(4), generator=seeded()),
        "shooting": da.solve(weak(whole(EARLY), 0.1), da.Shooting()),
        "fit": da.solve(fit),
    }


def swept():
    return strong(whole(EARLY, (5,)), 2.0)


def models():
    """Return a model and a state to run it from, by name."""
    return {
        "lorenz63": (da.models.Lorenz63(0.02, "rk2", 2, rho=25.0), START),
        "lorenz96": (da.models.Lorenz96(6, forcing=7.0), noise(6)),
        "lotka_volterra": (da.models.LotkaVolterra(), [30.0, 4.0]),
        "sir": (da.models.SIR(population=2.0), [1.9, 0.1, 0.0]),
        "burgers": (da.models.Burgers(6), noise(6)),
        "shallow_water": (da.models.ShallowWater(8), [0.1] * 8 + [2.0] * 8),
        "integrator": (da.Integrator(forced, 0.1), [1.0]),
        "hybrid": (da.Hybrid(lorenz(), linear(3, 3)), START),
        "hybrid_step": (da.Hybrid(da.Integrator(forced, 0.1), forced, on="step"), [1.0]),
    }


SOLUTION_FIELDS = """x parameters cost status converged iterations function_evaluations
    jacobian_evaluations implausible trajectory std parameter_std trajectory_std model_error
    ensemble times names units batch_shape""".split()
RUN_FIELDS = """steps times mean std prior prior_std smoothed smoothed_std parameters parameter_std
    ensemble ensembles statuses status chi2 innovations residuals batch_shape""".split()


def arrays(name, value):
    """Yield a field as named arrays: one for each entry, if it is a dict or a list of tensors."""
    if isinstance(value, list) and isinstance(value[0], torch.Tensor):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for key, item in value.items():
            yield from arrays(f"{name}.{key}", item)
    elif value is not None:
        yield name, np.asarray(value.detach() if isinstance(value, torch.Tensor) else value)


def fields(result, names):
    """Return those of the named fields that the result has."""
    return dict(arrays("", {name: getattr(result, name, None) for name in names}))


def solution_contents(solution):
    found = fields(solution, SOLUTION_FIELDS)
    dataset = solution.to_xarray()
    return found | {f".dataset.{name}": dataset[name].to_numpy() for name in dataset.data_vars}


def run_contents(cycled):
    found = fields(cycled, RUN_FIELDS) | dict(arrays(".forecast", cycled.forecast(2)))
    return found | dict(arrays(".background", cycled.problem.background))


def model_contents(model, state):
    states = da.rollout(model, state, 3, start_time=0.5)
    return dict(arrays("", {"states": states, "weights": dict(model.state_dict())}))
