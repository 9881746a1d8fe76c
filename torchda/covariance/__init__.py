"""Error covariances, held through a square root."""

from torchda.covariance.base import Covariance
from torchda.covariance.explicit import DenseCovariance, DiagonalCovariance, as_covariance
from torchda.covariance.structured import FFTCovariance, LowRankCovariance

__all__ = [
    "Covariance",
    "DenseCovariance",
    "DiagonalCovariance",
    "FFTCovariance",
    "LowRankCovariance",
    "as_covariance",
]
