"""A description holds all of a problem."""

import inspect

import pytest
import torch

import torchda as da
from tests.released import cases
from torchda.cluster.fingerprint import fingerprint
from torchda.problems.description import describe, rebuild

SEEN = cases.whole([1, 2], (3,))
FACTORS = cases.noise(3, 2, 3, 1)


class Tagged(da.StrongConstraint):
    def __init__(self, tag):
        super().__init__(cases.lorenz(), SEEN, cases.START, 1.0)
        self.tag = tag


def three_starts():
    """As many members as states in a trajectory, so that a flat first guess looks like one."""
    return cases.weak(cases.whole([1, 2], (3, 1)), 0.1, first_guess=cases.noise(3, 1, 3))


PROBLEMS = {
    **{name: lambda r=run: r[1](r[0](cases.EARLY)) for name, run in cases.RUNS.items()},
    "background as an instrument": lambda: cases.strong(SEEN, 2.0, bounds=(0, None)),
    "bounded parameter": lambda: cases.strong(SEEN, 2.0, "rho", parameter_bounds={"rho": (1, 9)}),
    "no background": lambda: cases.strong(SEEN, bounds=(0, None), first_guess=cases.noise(3, 3)),
    "shared Q by step": lambda: cases.weak(SEEN, da.PerStep([0.1, 0.2])),
    "low-rank Q by step": lambda: cases.weak(SEEN, da.PerStep(da.LowRankCovariance(FACTORS, 1.0))),
    "ambiguous first guess": three_starts,
    "single precision": lambda: cases.weak(SEEN, torch.eye(3)).to(torch.float32),
    "some members": lambda: cases.varying(cases.whole([1, 2])).select([1]),
    "grid": lambda: da.StrongConstraint(torch.sin, SEEN, [[1], [2], [3]], 1.0, state_shape=(3, 1)),
    "subclass": lambda: Tagged("mine"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_rebuilt_problem_has_the_same_attributes_and_cost(name):
    problem = PROBLEMS[name]()
    rebuilt = rebuild(describe(problem))
    assert type(rebuilt) is type(problem)
    # Q is compared through the cost, since a shared one may come back with another batch axis.
    for attribute in {*vars(problem), *vars(rebuilt)} - {"model_error_cov"}:
        both = (getattr(p, attribute) for p in (problem, rebuilt))
        assert len(set(map(fingerprint, both))) == 1, attribute
    in_time = (problem.steps + 1,) * isinstance(problem, da.WeakConstraint)
    x = cases.noise(*problem.batch_shape, *in_time, problem.n).to(problem.dtype)
    assert torch.equal(rebuilt.cost(x), problem.cost(x))


@pytest.mark.parametrize(
    "problem", [cases.strong(SEEN), cases.weak(SEEN, 0.1), da.LeastSquares(torch.sin, [1.0])]
)
def test_no_argument_is_left_out(problem):
    description = describe(problem)
    # The attribute `bounds` holds those on the parameters too.
    known = {*description["arguments"], *description["attributes"], "parameter_bounds"}
    assert inspect.signature(type(problem)).parameters.keys() - known == set()
    for instrument in description["arguments"].get("observations", ()):
        assert inspect.signature(da.Observations).parameters.keys() - instrument.keys() == set()
