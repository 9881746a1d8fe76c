"""One loop, the searches and steps that it is built from, and the solvers that name them."""
