"""Read observations from users' files. ``reading`` is the entry point.

``opening`` tells the format, and ``text`` or ``sources`` turns it into a ``Table``. ``numerals``
then reads the values, and ``time`` the times and their model steps.
"""
