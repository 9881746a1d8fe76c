"""The front door: ``solve``, its defaults, and what it returns."""
