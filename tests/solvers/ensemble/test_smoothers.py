import cloudpickle
import numpy as np
import pytest
import torch

import torchda as da
from tests.solvers.ensemble.linear import Case, close, seeded


@pytest.mark.parametrize("update", ["sqrt", "perturbed"])
@pytest.mark.parametrize("weak", [False, True])
def test_the_error_falls_as_one_over_root_n(update, weak):
    case = Case(weak=weak, drift_variance=0.5)
    mean, std, _ = case.posterior()
    errors = []
    for members in (50, 3200):
        solution = da.solve(case.problem((24,)), da.EnKS(members, update=update))
        found = [
            torch.cat([states.flatten(1), drift["drift"][:, None]], 1)
            for states, drift in (
                (solution.trajectory, solution.parameters),
                (solution.trajectory_std, solution.parameter_std),
            )
        ]
        errors.append([np.std(f.numpy() - e) for f, e in zip(found, (mean, std), strict=True)])
    rates = np.log(np.divide(*errors)) / np.log(64)
    assert (abs(rates - 0.5) < 0.1).all() and max(errors[1]) < 0.03


@pytest.mark.parametrize("name", ["full", "gaps"])
def test_the_nile_converges_to_the_exact_smoother_and_filter(data, name):
    table = np.genfromtxt(data / "nile" / f"smoother_{name}.csv", delimiter=",", names=True)
    observations = da.Observations(table["observed"][:, None], range(100), 15099)
    problem = da.WeakConstraint(lambda x: x, observations, np.full((8, 1), 1000.0), 1e6, 1469.1)
    errors = []
    for members in (50, 800):
        run = da.cycle(problem, da.EnKS(members))
        errors.append(run.rmse(table["smoothed_mean"][:, None], "smoothed").square().mean().sqrt())
    assert 2.8 < errors[0] / errors[1] < 5.7
    close(
        run.smoothed_std.mean(0)[:, 0].numpy() / np.sqrt(table["smoothed_var"]), np.ones(100), 0.04
    )
    close(run.std.mean(0)[:, 0].numpy() / np.sqrt(table["filtered_var"]), np.ones(100), 0.04)
    assert np.abs(run.mean.mean(0)[:, 0].numpy() - table["filtered_mean"]).max() < 6


@pytest.mark.parametrize("weak", [False, True])
def test_a_solution_carries_its_ensemble(weak):
    problem = Case(weak=weak, drift_variance=0.5).problem((2, 3))
    solution = da.solve(problem, da.EnKS(7))
    assert solution.ensemble.shape == (2, 3, 7, 8, 3) and solution.converged.all()
    close(solution.trajectory, solution.ensemble.mean(2))
    close(solution.x, solution.trajectory if weak else solution.trajectory[:, :, 0])
    close(solution.trajectory_std, solution.ensemble.std(2))
    close(solution.covariance(4)[1, 2, :3, :3], solution.ensemble[1, 2, :, 4].T.cov())
    close(solution.cost, problem.cost(solution.x, solution.parameters))
    assert not solution.x.requires_grad and problem.model.drift == 0.3


@pytest.mark.parametrize("lag", [1, 2, None])
def test_solve_cycle_and_the_iterative_smoother_agree_on_a_linear_model(lag):
    case = Case(drift_variance=0.5)
    problem, run = case.problem((2,)), da.cycle(case.problem((2,)), da.EnKS(6, lag=lag))
    solution = da.solve(problem, da.EnKS(6, lag=lag))
    close(solution.states(case.steps), run.smoothed)
    close(solution.parameters["drift"], run.parameters["drift"][:, -1])
    close(da.solve(problem, da.IEnKS(6, lag=lag, iterations=3)).ensemble, solution.ensemble)
    close(da.cycle(problem, da.EnKF(6)).mean, run.mean)


SOLVERS = [
    da.EnKS(5, update="perturbed", rotate=True, inflation=1.1),
    da.IEnKS(5, iterations=2),
    da.LMEnKS(2),
    da.LMEnKS(5, amended=False),
    da.ProbabilisticLM(noise=0.1, exact_probability=0.2, step="inexact"),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
@pytest.mark.parametrize("weak", [False, True])
def test_random_solvers_repeat_and_touch_nothing_global(solver, weak, device):
    problem = Case(weak=weak, drift_variance=0.5).problem((2,)).to(device, torch.float32)
    solver, state = cloudpickle.loads(cloudpickle.dumps(solver)), torch.get_rng_state()

    def solved(generator):
        return da.solve(problem, solver, generator=generator, max_iterations=4, backend="eager").x

    with torch.device("meta"):
        default = solved(None)
    assert default.dtype == torch.float32 and default.device.type == device.type
    assert torch.equal(default, solved(None)) and not torch.equal(*default)
    first = solved(seeded(1))
    assert torch.equal(first, solved(seeded(1))) and not torch.equal(first, solved(seeded(2)))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
@pytest.mark.parametrize("bad", [torch.nan, 1e200])
def test_a_diverging_realization_leaves_the_others_untouched(solver, bad):
    def solved(background):
        observations = da.Observations(np.ones((3, 2)), [1, 2, 4], 0.5)
        problem = da.WeakConstraint(lambda x: x - 0.1 * x**3, observations, background, 0.1, 0.1)
        return da.solve(problem, solver, max_iterations=8, backend="eager")

    background = torch.ones(3, 2).double()
    clean, background[1, 0] = solved(background), bad
    with pytest.warns(da.ConvergenceWarning, match="1 of 3"):
        spoiled = solved(background)
    assert spoiled.status[1] in (da.Status.DIVERGED, da.Status.NONFINITE_START)
    close(spoiled.x[[0, 2]], clean.x[[0, 2]], 1e-6 if isinstance(solver, da.LMEnKS) else 1e-12)


def test_what_an_ensemble_cannot_do_is_refused():
    case = Case(weak=False)
    model, seen = case.problem().model, case.observations()
    robust = da.Observations(case.y, case.steps, 1.0, case.h, loss="huber")
    for problem, error, message in [
        (da.LeastSquares(lambda x: x, [1.0]), TypeError, "needs a StrongConstraint"),
        (da.StrongConstraint(model, seen, case.xb), ValueError, "background_cov"),
        (da.StrongConstraint(model, seen, case.xb, 1.0, ["drift"]), ValueError, "'drift'"),
        (da.StrongConstraint(model, robust, case.xb, 1.0), ValueError, "robust"),
        (da.StrongConstraint(model, seen, case.xb, 1.0, bounds=(0, 1)), ValueError, "bounds"),
    ]:
        for front in (da.solve, da.cycle):
            with pytest.raises(error, match=message):
                front(problem, da.EnKS(4))
    for solver in (da.EnKS(10**12), da.LMEnKS(10**12)):
        with pytest.raises(MemoryError, match="fewer members"):
            da.solve(case.problem(), solver, backend="eager")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: da.EnKS(1), "members"),
        (lambda: da.LMEnKS(2.5), "members"),
        (lambda: da.EnKS(lag=-1), "lag"),
        (lambda: da.IEnKS(lag=0), "lag"),
        (lambda: da.EnKF(update="other"), "update"),
        (lambda: da.EnKF(inflation=float("nan")), "inflation"),
        (lambda: da.LETKF(7), "localization"),
        (lambda: da.EnKF(localization=3), "GaspariCohn"),
        (lambda: da.GaspariCohn(0), "radius"),
        (lambda: da.LMEnKS(tau=0), "tau"),
        (lambda: da.ProbabilisticLM(), "gradient= or noise="),
        (lambda: da.ProbabilisticLM(noise=1, probability=0), "probability"),
        (lambda: da.ProbabilisticLM(abs, probability="chi2"), "noise"),
        (lambda: da.ProbabilisticLM(noise=1, step="newton"), "step"),
        (lambda: da.ProbabilisticLM(noise=1, growth=1), "growth"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
