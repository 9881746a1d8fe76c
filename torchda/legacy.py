"""Keep the pickles of earlier releases loading.

A pickle names the module of each class and function that it holds. ``install`` makes those names
importable again, wherever their objects live now. The package calls it once, when it is imported.
What the attributes of an old ``Cycled`` mean is the concern of ``cycling/state.py``.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Self

from torchda.core.clock import Clock
from torchda.covariance.per_step import StepCovariance
from torchda.engine import Backend
from torchda.files.reading import LabeledObservations
from torchda.solvers.default.solver import Default

#: By module, the names that the pickles of release 0.1.0 can hold. Never remove one. When a class
#: moves from where a later release had it, add that module too.
RELEASED = {
    "api.checks": "adjoint_test taylor_test",
    "api.cycle": "cycle",
    "api.cycled": "Cycled Plan",
    "api.profiles": "solved",
    "api.solve": "solve",
    "clock": "Clock",
    "cluster.sharded": "solve_sharded",
    "covariance.base": "Covariance",
    "covariance.explicit": "DenseCovariance DiagonalCovariance",
    "covariance.structured": "FFTCovariance LowRankCovariance",
    "engine.backend": "Backend",
    "files.reading": "LabeledObservations read_observations",
    "files.saving": "load",
    "losses": "Cauchy Huber",
    "models.burgers": "Burgers",
    "models.hybrid": "Hybrid",
    "models.integrator": "Integrator rollout",
    "models.lorenz": "Lorenz63 Lorenz96",
    "models.populations": "LotkaVolterra SIR",
    "models.shallow_water": "ShallowWater",
    "observations": "Observations",
    "problems.estimate": "Estimate",
    "problems.instrument": "Instrument",
    "problems.least_squares": "LeastSquares",
    "problems.model_error": "ModelError PerStep",
    "problems.strong": "StrongConstraint",
    "problems.weak": "WeakConstraint",
    "solvers.alternating": "Alternating",
    "solvers.default": "Default",
    "solvers.ensemble.lm": "LMEnKS",
    "solvers.ensemble.localization": "GaspariCohn",
    "solvers.ensemble.methods": "EnKF EnKS IEnKS LETKF",
    "solvers.ensemble.sweep": "Carry",
    "solvers.incremental": "ConjugateGradient",
    "solvers.newton": "GaussNewton LevenbergMarquardt",
    "solvers.probabilistic": "ProbabilisticLM",
    "solvers.searches": "Armijo FullStep Regularization SmoothDamping",
    "solvers.shooting.solver": "Shooting",
    "solvers.status": "Status",
    "solvers.steps": "Direct",
    "solvers.stopping": "Limits",
    "solvers.windows": "Windows",
    "synthetic": "observe perturb spin_up",
}


class Attributes:
    """Holds the attributes of a private class that is gone, until they are migrated."""


class Fields(tuple[Any, ...]):
    """Holds the fields of a private named tuple that is gone, until they are migrated."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


#: What each released name that is not exported stands for, unless its module still defines it.
PRIVATE = {
    "Backend": Backend,
    "Clock": Clock,
    "Default": Default,
    "LabeledObservations": LabeledObservations,
    "ModelError": StepCovariance,
    **dict.fromkeys(["Estimate", "Instrument", "Limits", "Plan"], Attributes),
    **dict.fromkeys(["Carry", "Windows"], Fields),
}


def install(exported: Mapping[str, Any]) -> None:
    """Define each released name in its old module. ``exported`` has the public ones by name."""
    objects = {**exported, **PRIVATE}
    for suffix, names in RELEASED.items():
        path = f"torchda.{suffix}"
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
        for name in names.split():
            vars(module).setdefault(name, objects[name])
