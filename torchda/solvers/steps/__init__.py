"""Steps: ways to solve the linearized problem. Each makes a ``System`` for the outer loop.

``base``, ``incremental`` and ``alternating`` hold the public ones. The default solver adds
``curvature`` and ``geodesic``, and the loop wraps any of them in ``bounded``.
"""
