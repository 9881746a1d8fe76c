"""Read observations and inputs from users' files. ``reading`` and ``inputs`` are the entry points.

``opening`` tells the format, and ``text``, ``frames`` or ``variables`` turns it into a ``Table``.
``selection`` finds the columns. ``records`` then reads the values with ``numerals``, and the times
with ``time``, which also finds their steps. ``loading`` opens saved results.
"""
