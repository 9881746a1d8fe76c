"""Solvers: what ``solve`` runs on a problem. They rest on ``problems`` and ``linalg``.

``base`` is the interface. ``newton`` joins one of the ``steps`` and one of the ``searches`` on the
``loop``. ``default``, ``probabilistic``, ``ensemble`` and ``shooting`` are built on those.
"""
