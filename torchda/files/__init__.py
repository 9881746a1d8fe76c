"""Read observations and inputs from users' files. ``reading`` and ``inputs`` are the entry points.

``opening`` tells the format, and ``text`` or ``sources`` turns it into a ``Table``. ``records``
then reads the values with ``numerals``, and the times with ``time``, which also finds their steps.
"""
