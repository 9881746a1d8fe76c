"""Batched data assimilation in PyTorch.

The names here, and in the modules among them, are the public API. Later releases keep them.
"""

from torchda import datasets, diagnostics, legacy, models, plot
from torchda.api import alpha
from torchda.api.checks import adjoint_test, taylor_test
from torchda.api.solve import solve
from torchda.cluster import solve_sharded
from torchda.core.version import __version__ as __version__
from torchda.covariance import (
    Covariance,
    DenseCovariance,
    DiagonalCovariance,
    FFTCovariance,
    LowRankCovariance,
)
from torchda.covariance.per_step import PerStep
from torchda.cycling.cycle import cycle
from torchda.cycling.cycled import Cycled
from torchda.cycling.envar import EnVar
from torchda.files.inputs import read_inputs
from torchda.files.loading import load
from torchda.files.reading import read_observations
from torchda.grids.grid import Grid
from torchda.linalg.direction import Direction
from torchda.losses import Cauchy, Huber
from torchda.models.hybrid import Hybrid
from torchda.models.integrator import Integrator
from torchda.models.running import rollout
from torchda.models.substeps import TimeStepWarning
from torchda.observations import Observations
from torchda.problems.base import Objective, Problem, System
from torchda.problems.least_squares import LeastSquares
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.results.profiles import solved
from torchda.results.solution import Solution
from torchda.solvers.base import FinalState, Outcome, Run, Solver
from torchda.solvers.ensemble.lm import LMEnKS
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.ensemble.methods import LETKF, EnKF, EnKS, IEnKS
from torchda.solvers.history import Log
from torchda.solvers.newton import GaussNewton, LevenbergMarquardt
from torchda.solvers.probabilistic import ProbabilisticLM
from torchda.solvers.searches import Armijo, FullStep, Regularization, Search, SmoothDamping, Trial
from torchda.solvers.shooting import Shooting
from torchda.solvers.status import ConvergenceWarning, Status
from torchda.solvers.steps.alternating import Alternating
from torchda.solvers.steps.base import Direct, Step
from torchda.solvers.steps.incremental import ConjugateGradient
from torchda.synthetic import observe, perturb, spin_up

__all__ = [
    "LETKF",
    "Alternating",
    "Armijo",
    "Cauchy",
    "ConjugateGradient",
    "ConvergenceWarning",
    "Covariance",
    "Cycled",
    "DenseCovariance",
    "DiagonalCovariance",
    "Direct",
    "Direction",
    "EnKF",
    "EnKS",
    "EnVar",
    "FFTCovariance",
    "FinalState",
    "FullStep",
    "GaspariCohn",
    "GaussNewton",
    "Grid",
    "Huber",
    "Hybrid",
    "IEnKS",
    "Integrator",
    "LMEnKS",
    "LeastSquares",
    "LevenbergMarquardt",
    "Log",
    "LowRankCovariance",
    "Objective",
    "Observations",
    "Outcome",
    "PerStep",
    "ProbabilisticLM",
    "Problem",
    "Regularization",
    "Run",
    "Search",
    "Shooting",
    "SmoothDamping",
    "Solution",
    "Solver",
    "Status",
    "Step",
    "StrongConstraint",
    "System",
    "TimeStepWarning",
    "Trial",
    "WeakConstraint",
    "adjoint_test",
    "alpha",
    "cycle",
    "datasets",
    "diagnostics",
    "load",
    "models",
    "observe",
    "perturb",
    "plot",
    "read_inputs",
    "read_observations",
    "rollout",
    "solve",
    "solve_sharded",
    "solved",
    "spin_up",
    "taylor_test",
]

legacy.install({**vars(models), **globals()})
