"""States that are maps: the grid, interpolation to points on it, and covariances over it."""
