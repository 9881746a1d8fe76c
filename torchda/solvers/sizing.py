"""Direct or matrix-free, by size."""

from __future__ import annotations

from torchda.memory import capacity
from torchda.problems.base import Problem
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong import StrongConstraint
from torchda.problems.window import Window
from torchda.solvers.incremental import ConjugateGradient
from torchda.solvers.steps import Direct, Step

#: The most products per linearization that a direct step may cost. An inner loop takes tens, and
#: needs more outer loops, but slows down on an ill-conditioned problem where this does not.
MOST_PRODUCTS = 250
#: The same where no background conditions the problem.
MOST_PRODUCTS_WITHOUT_PRIOR = 1000


def step_for(problem: Problem) -> Step:
    """Return the direct step where its matrices are small, and else conjugate gradients."""
    if isinstance(problem, LeastSquares):
        direct = problem.x0.shape[1] <= MOST_PRODUCTS_WITHOUT_PRIOR
    elif isinstance(problem, Window):
        n = problem.n + problem.estimate.size
        outputs = sum(instrument.values[0].numel() for instrument in problem.instruments)
        products, numbers = n, (outputs + n) * n
        most = MOST_PRODUCTS_WITHOUT_PRIOR
        if not isinstance(problem, StrongConstraint):
            numbers = (problem.steps + 1) * n * n
        elif problem.background_cov is not None:
            most = MOST_PRODUCTS
            if problem.estimate.variance.isfinite().all() and 2 * outputs < n:
                products, numbers = outputs, (outputs + 8) * n  # solved in observation space
        fits = 8 * numbers * problem.dtype.itemsize <= capacity(problem.device) / 4
        direct = products <= most and fits
    else:
        direct = True
    return Direct() if direct else ConjugateGradient()
