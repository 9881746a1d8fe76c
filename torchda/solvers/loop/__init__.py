"""The iteration that all minimizing solvers share."""
