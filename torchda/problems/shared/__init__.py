"""A batch whose members share parameters, as one joint problem."""
