"""Record a function's tensor operations, lower them to a graph, and differentiate that."""
