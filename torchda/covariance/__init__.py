"""Error covariances, held through a square root."""

from torchda.covariance.base import Covariance
from torchda.covariance.explicit import DenseCovariance, DiagonalCovariance, as_covariance

__all__ = ["Covariance", "DenseCovariance", "DiagonalCovariance", "as_covariance"]
