"""Record a function's tensor operations, lower them to a graph, and differentiate that.

``tape`` records; ``trace`` replays through ``lowering`` and ``elementwise`` into a ``Graph`` of
``primitives``; ``derivatives`` extends the graph. Nothing here depends on the target.
"""
