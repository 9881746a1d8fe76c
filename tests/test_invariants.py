"""What must hold for every solver and back end, on small random problems.

``TORCHDA_SEEDS=20`` runs each test on twenty seeds in place of one.
"""

import os
import zlib

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchda as da
from tests.api.solvers import PAIRS, SOLVERS
from tests.invariants import CHANGES, Case, N, Posed

FILTERS = {
    "EnKF": da.EnKF(8, inflation=1.1),
    "LETKF": None,  # its taper needs the places of the columns
    "EnKS": da.EnKS(8, rotate=True),
    "IEnKS": da.IEnKS(8, lag=None, iterations=2),  # a lag counts empty rows too
}
NOISY = {"LMEnKS": da.LMEnKS(24), "ProbabilisticLM": da.ProbabilisticLM(noise=1e-6)}
MINIMIZERS = [(name, kind) for name, kind in PAIRS if name not in FILTERS | NOISY]
WINDOWS = ("strong", "weak")


@pytest.fixture(params=range(int(os.environ.get("TORCHDA_SEEDS", 1))))
def seed(request):
    """Another for each test, so that together they cover many problems."""
    return zlib.crc32(request.node.name.encode())


@pytest.fixture(params=["eager", "native"])
def backend(request):
    return request.param


def solve(posed, solver, backend, **options):
    generator = torch.Generator().manual_seed(0)
    return da.solve(posed.problem, solver, backend=backend, generator=generator, **options)


def pose(name, kind, seed, changes=CHANGES, bend=0.1, **options):
    """L-BFGS shooting needs a model near the identity."""
    if name == "Shooting-lbfgs":
        return Posed(Case(kind, seed, bend / 20, turn=0.05, **options), changes)
    return Posed(Case(kind, seed, bend, **options), changes)


def assert_minimum(posed, solution, std=False):
    found, expected = posed.answer(solution, std), posed.case.minimum
    assert solution.converged.all()
    assert_allclose(found.states, expected.states, atol=1e-5)
    assert_allclose(found.drift, expected.drift, atol=1e-5)
    assert_allclose(found.cost, expected.cost, atol=1e-8)
    if std:
        assert_allclose(found.std, expected.std, atol=1e-5)


@pytest.mark.parametrize("kind", [*WINDOWS, "least_squares"])
@pytest.mark.parametrize("change", CHANGES)
def test_one_change_keeps_the_minimum_and_its_spread(change, kind, seed):
    posed = Posed(Case(kind, seed), [change])
    assert_minimum(posed, solve(posed, None, "native"), std=True)


@pytest.mark.parametrize(("name", "kind"), MINIMIZERS)
def test_all_changes_together_keep_the_minimum(name, kind, backend, seed):
    posed = pose(name, kind, seed)
    assert_minimum(posed, solve(posed, SOLVERS[name][0], backend))


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.parametrize("name", ["default", "LM-CG"])
def test_changes_keep_the_minimum_with_exact_variables_and_times(name, kind, backend, seed):
    posed = Posed(Case(kind, seed, between=True, exact=True), CHANGES)
    assert_minimum(posed, solve(posed, SOLVERS[name][0], backend), std=True)


@pytest.mark.parametrize("kind", [*WINDOWS, "least_squares"])
def test_changes_keep_the_minimum_on_traced_graphs(kind, seed, monkeypatch):
    """The graphs that ``"compile"`` makes are run as they are: a compiler would take minutes."""
    monkeypatch.setattr(torch, "compile", lambda graph, **_: graph)
    posed = Posed(Case(kind, seed), CHANGES)
    assert_minimum(posed, solve(posed, None, "compile"))


@pytest.mark.parametrize(("name", "kind"), [pair for pair in PAIRS if pair[0] in NOISY])
def test_changes_keep_the_minimum_of_noisy_solvers(name, kind, seed):
    posed = Posed(Case(kind, seed), CHANGES)
    solution = solve(posed, NOISY[name], "native", max_iterations=30)
    assert posed.case.gradient_norm(posed.answer(solution)).max() < 0.05


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.parametrize("name", FILTERS)
def test_changes_keep_the_ensemble_of_the_same_draws(name, kind, backend, seed):
    """The draws go by a member's place in the batch, so the members keep their order."""
    case = Case(kind, seed)

    def solver(posed):
        places = [part / 2 for part in posed.parts]
        return FILTERS[name] or da.LETKF(8, localization=da.GaspariCohn(3.0, observed=places))

    plain, changed = (
        posed.answer(solve(posed, solver(posed), backend), std=True)
        for posed in (Posed(case), Posed(case, set(CHANGES) - {"members"}))
    )
    assert_allclose(changed.states, plain.states, atol=1e-7)
    assert_allclose(changed.drift, plain.drift, atol=1e-7)
    assert_allclose(changed.std, plain.std, atol=1e-7)


def kalman(case, smoothed=True):
    """Return the means and the standard deviations, each ``(members, steps + 1, N + 1)``."""
    mean, variance = np.stack([case.kalman(member)[smoothed] for member in range(case.members)], 1)
    return mean, np.sqrt(variance.clip(0))


@pytest.mark.parametrize(("name", "kind"), [pair for pair in MINIMIZERS if pair[1] in WINDOWS])
def test_a_linear_problem_equals_the_kalman_smoother(name, kind, backend, seed):
    posed = pose(name, kind, seed, changes=(), bend=0.0)
    has_std = not name.startswith("Shooting")
    found = posed.answer(solve(posed, SOLVERS[name][0], backend), has_std)
    mean, std = kalman(posed.case)
    assert_allclose(found.states, mean[..., :N], atol=1e-5)
    assert_allclose(found.drift, mean[:, -1, N], atol=1e-5)
    if has_std:
        assert_allclose(found.std, std[..., :N], atol=1e-9)


@pytest.mark.parametrize("kind", WINDOWS)
@pytest.mark.parametrize(
    "solver",
    [da.EnKF(4000), da.EnKS(4000), da.EnKS(4000, update="perturbed"), da.LMEnKS(4000)],
    ids=["EnKF", "EnKS", "EnKS-perturbed", "LMEnKS"],
)
def test_a_large_ensemble_is_near_the_kalman_estimate(solver, kind, seed):
    posed = Posed(Case(kind, seed, bend=0.0), CHANGES)
    options = {"max_iterations": 12} if isinstance(solver, da.LMEnKS) else {}
    found = posed.answer(solve(posed, solver, "eager", **options), std=True)
    mean, std = (a[..., :N] for a in kalman(posed.case, type(solver) is not da.EnKF))
    assert (abs(found.states - mean) < 0.25 * std).all()
    assert_allclose(found.std, std, rtol=0.08)


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")
@pytest.mark.parametrize(("name", "kind"), MINIMIZERS)
def test_whatever_converged_has_a_small_gradient(name, kind, seed):
    """The model bends enough that members end in several ways."""
    posed = pose(name, kind, seed, bend=0.6, members=16)
    solution = solve(posed, SOLVERS[name][0], "native", max_iterations=120 if name == "REG" else 25)
    converged = posed.restore(solution.converged)
    assert converged.any()
    assert posed.case.gradient_norm(posed.answer(solution))[converged].max() < 1e-5
