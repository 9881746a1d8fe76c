"""Maximum likelihood for the factors on a window's covariances."""
