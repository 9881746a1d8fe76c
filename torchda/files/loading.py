"""``load``, for saved solutions and cycled runs, and the classes that a run's file may hold."""

from __future__ import annotations

from typing import Any

from torchda.core.clock import Clock
from torchda.covariance import DenseCovariance, DiagonalCovariance, FFTCovariance, LowRankCovariance
from torchda.covariance.fields import FieldCovariance
from torchda.covariance.per_step import PerStep
from torchda.cycling import dataset, encoding
from torchda.cycling.cycled import Cycled
from torchda.cycling.envar import EnVar
from torchda.files.reading import LabeledObservations
from torchda.grids.covariance import GridCovariance
from torchda.grids.grid_root import GridRoot
from torchda.grids.interpolation import Interpolation
from torchda.losses import Cauchy, Huber
from torchda.observations import Observations
from torchda.problems.strong.problem import StrongConstraint
from torchda.problems.weak.problem import WeakConstraint
from torchda.results import saving
from torchda.results.disk import PathLike, format_of
from torchda.results.solution import restored
from torchda.solvers.default.solver import Default
from torchda.solvers.ensemble.lm import LMEnKS
from torchda.solvers.ensemble.localization import GaspariCohn
from torchda.solvers.ensemble.methods import LETKF, EnKF, EnKS, IEnKS
from torchda.solvers.newton import GaussNewton, LevenbergMarquardt
from torchda.solvers.probabilistic import ProbabilisticLM
from torchda.solvers.searches import Armijo, FullStep, Regularization, SmoothDamping
from torchda.solvers.shooting import Shooting
from torchda.solvers.steps.alternating import Alternating
from torchda.solvers.steps.base import Direct
from torchda.solvers.steps.incremental import ConjugateGradient

#: Their names and their attributes are part of the format, as they are of a pickle's.
STORED_CLASSES: tuple[type, ...] = (
    *(StrongConstraint, WeakConstraint),
    *(Observations, LabeledObservations, Interpolation, Clock, Huber, Cauchy),
    *(DiagonalCovariance, DenseCovariance, FFTCovariance, LowRankCovariance, PerStep),
    *(GridCovariance, FieldCovariance, GridRoot),
    *(EnKF, LETKF, EnKS, IEnKS, EnVar, GaspariCohn),
    *(Default, GaussNewton, LevenbergMarquardt, ProbabilisticLM, LMEnKS, Shooting),
    *(FullStep, Armijo, Regularization, SmoothDamping, Direct, Alternating, ConjugateGradient),
)
encoding.CLASSES.update({cls.__name__: cls for cls in STORED_CLASSES})


def load(path: PathLike, model: Any = None) -> Any:
    """Read a file that ``Solution.save`` or ``Cycled.save`` wrote, as a ``Solution`` or ``Cycled``.

    The file holds numbers and text only, so no code is run. With ``path`` alone, the results are on
    the CPU and ``problem`` is ``None``. With its ``model``, a run can go on. One that had other
    functions or classes of your own needs ``Cycled.load``.

    Raises:
        ValueError: If the file is truncated, damaged, of a newer format, or neither of the two.

    Example:
        >>> solution = da.solve(da.LeastSquares(lambda x: x - 3, [0.0]), backend="eager")
        >>> solution.save("fit.nc")
        >>> torch.equal(da.load("fit.nc").x, solution.x)
        True
    """
    if format_of(path) == dataset.FORMAT:
        return Cycled.load(path, model)
    solution = restored(saving.read(path))
    if model is not None:
        raise TypeError(f"model is for a cycled run, but {path} holds a solution: call load(path)")
    return solution
