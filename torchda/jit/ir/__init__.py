"""Record a function's tensor operations, lower them to a graph, and differentiate that.

``tape`` records, and ``trace`` has ``replay`` run that through ``lowering`` and ``elementwise``.
The result is a ``Graph`` of scalar ``primitives`` for the unrolled form, or an ``ArrayGraph`` for
the looped form. ``derivatives`` extends either. Nothing here depends on the target.
"""
