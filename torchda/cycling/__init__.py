"""Assimilation of a long record, one observation time or one window after another.

``cycle`` checks its arguments into a ``Plan``, which runs a filter from ``solvers/ensemble`` or the
variational ``windows``. ``Cycled`` serves the results and resumes on an ``extension`` of the
record, and ``state`` is its pickle. ``storing`` writes that state as NetCDF, beside the
``dataset`` of the results. ``advice`` and ``tracking`` word the warnings.

A window has a static prior, a ``carried`` one, or that of ``envar``. The last two are minimized as
an ``objective`` in a control variable.
"""
