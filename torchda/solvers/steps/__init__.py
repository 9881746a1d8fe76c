"""Ways to solve the linearized problem."""
