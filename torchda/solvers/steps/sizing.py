"""Direct or matrix-free, by size."""

from __future__ import annotations

from torchda.core.memory import capacity
from torchda.problems.base import Problem
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.window import Window
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.incremental import ConjugateGradient

#: The most products per linearization that a direct step may cost. An inner loop takes tens, and
#: needs more outer loops, but slows down on an ill-conditioned problem where this does not.
MOST_PRODUCTS = 250
#: The same where no background conditions the problem, for a Jacobian of up to ``SMALL`` numbers.
MOST_PRODUCTS_WITHOUT_PRIOR, SMALL = 1000, 2**22


def step_for(problem: Problem) -> Step:
    """Return the direct step where its matrices are small, and else conjugate gradients."""
    direct = True
    if isinstance(problem, LeastSquares):
        direct = problem.x0.shape[1] <= MOST_PRODUCTS_WITHOUT_PRIOR
    elif isinstance(problem, Window):
        products = n = problem.n + problem.estimate.size
        outputs = sum(instrument.values[0].numel() for instrument in problem.instruments)
        definite = problem.background_cov is not None and problem.estimate.variance.isfinite().all()
        if not isinstance(problem, StrongConstraint):
            numbers = (problem.steps + 1) * n * n
        elif definite and 2 * outputs < n:  # solved in observation space
            products, numbers = outputs, (outputs + 8) * n
        else:
            numbers = (outputs + n) * n
        unconditioned = problem.background_cov is None and numbers <= SMALL
        fits = 8 * numbers * problem.dtype.itemsize <= capacity(problem.device) / 4
        most = MOST_PRODUCTS_WITHOUT_PRIOR if unconditioned else MOST_PRODUCTS
        direct = fits and products <= most
    return Direct() if direct else ConjugateGradient()
