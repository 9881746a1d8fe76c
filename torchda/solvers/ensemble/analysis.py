"""The ``Analysis`` that every ensemble solver returns: statistics of its trajectories."""

from __future__ import annotations

from torch import Tensor

from torchda.engine.function import join
from torchda.problems.analysis import Analysis, Likelihood, Unavailable, require_within
from torchda.problems.window import Window
from torchda.solvers.ensemble.update import centered


class EnsembleAnalysis(Analysis):
    """Statistics of ``states``, ``(rows, N, T + 1, m)``. The estimate defaults to their mean.

    They are computed here, not on demand, so that they carry the ensemble's gradient.
    """

    def __init__(
        self,
        problem: Window,
        states: Tensor,
        model_error: Tensor | None = None,
        estimate: Tensor | None = None,
    ) -> None:
        self._states, self._n, self._error = states, problem.n, model_error
        mean = states.mean(1) if estimate is None else estimate
        std = ensemble_std(states)
        self._mean, self._std = mean[..., : self._n], std[..., : self._n]
        self._ensemble = states[..., : self._n]
        self.x = self._mean[:, 0] if model_error is None else self._mean
        self._x_std = self._std[:, 0] if model_error is None else self._std
        self.parameters = problem.estimate.unpack(mean[:, -1, self._n :])
        self._parameter_std = problem.estimate.unpack(std[:, -1, self._n :])

    def trajectory(self) -> Tensor:
        return self._mean

    def std(self) -> tuple[Tensor, dict[str, Tensor]]:
        return self._x_std, self._parameter_std

    def trajectory_std(self) -> Tensor:
        return self._std

    def covariance(self, step: int) -> Tensor:
        require_within(step, self._states.shape[2] - 1)
        both = join(self._ensemble[:, :, step], self._states[:, :, -1, self._n :])
        _, anomalies = centered(both)
        return anomalies.mT @ anomalies / (anomalies.shape[1] - 1)

    def log_likelihood(self) -> Likelihood:
        raise Unavailable(
            "EnKF, LETKF, EnKS, IEnKS and LMEnKS give no log_likelihood in solve: use the default "
            "solver, or cycle(problem, EnKF()).log_likelihood for that of the innovations"
        )

    def model_error(self) -> Tensor:
        return super().model_error() if self._error is None else self._error

    def ensemble(self) -> Tensor:
        return self._ensemble


def ensemble_std(ensemble: Tensor) -> Tensor:
    """Return the standard deviation over axis 1, several times faster than ``Tensor.std``."""
    variance = centered(ensemble)[1].square().sum(1) / (ensemble.shape[1] - 1)
    if not variance.requires_grad:
        return variance.sqrt()
    # Where the members coincide the root has no derivative, and must not spoil the others'.
    return variance.where(variance != 0, 1).sqrt().where(variance != 0, 0)
