"""Choose between a direct step and a matrix-free one, by the size of the problem.

The default solver and the implicit gradients call ``step_for``.
"""

from __future__ import annotations

from torchda.core.memory import capacity
from torchda.problems.base import Problem
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong.control import free_variables
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.window import Window
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.incremental import ConjugateGradient

#: The most products per linearization that a direct step may cost. An inner loop takes tens, and
#: needs more outer loops, but slows down on an ill-conditioned problem where this does not.
MAX_PRODUCTS = 250
#: The same where no background conditions the problem, and the most entries of its Jacobian.
MAX_PRODUCTS_WITHOUT_PRIOR, SMALL_JACOBIAN = 1000, 2**22
#: Above this many unknowns a factorization outweighs the products, and only so many are affordable.
LARGE_STATE, MAX_PRODUCTS_OF_LARGE_STATE = 500, 20


def window_unknowns(problem: Window) -> int:
    """Return the number of unknowns in one state, with the estimated parameters."""
    free = free_variables(problem) if isinstance(problem, StrongConstraint) else None
    return (problem.n if free is None else len(free)) + problem.estimate.size


def step_for(problem: Problem) -> Step:
    """Return the direct step where its matrices are small, and else conjugate gradients."""
    direct = True
    if isinstance(problem, LeastSquares):
        direct = problem.x0.shape[1] <= MAX_PRODUCTS_WITHOUT_PRIOR
    elif isinstance(problem, Window):
        direct = _suits_direct_step(problem)
    return Direct() if direct else ConjugateGradient()


def _suits_direct_step(problem: Window) -> bool:
    """Whether a window's matrices take few enough products to form, and fit in memory."""
    products = n = window_unknowns(problem)
    outputs = sum(instrument.values[0].numel() for instrument in problem.instruments)
    definite = problem.background_cov is not None and problem.estimate.variance.isfinite().all()
    if not isinstance(problem, StrongConstraint):
        points = sum(i.values[0].numel() for i in problem.instruments if i.positions is not None)
        entries = ((problem.steps + 1) * n + points) * n
    elif definite and 2 * outputs < n:  # solved in observation space
        products, entries = outputs, (outputs + 8) * n
    else:
        entries = (outputs + n) * n
    if problem.background_cov is None and entries <= SMALL_JACOBIAN:
        most = MAX_PRODUCTS_WITHOUT_PRIOR
    else:
        most = MAX_PRODUCTS if n <= LARGE_STATE else MAX_PRODUCTS_OF_LARGE_STATE
    fits = 8 * entries * problem.dtype.itemsize <= capacity(problem.device) / 4
    return fits and products <= most
