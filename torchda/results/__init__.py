"""What ``solve`` returns, and how it is stored.

From the bottom up: ``lazy`` reads a solver's outcome, ``stored`` reduces that to plain tensors,
``saving`` writes those as NetCDF, and ``solution`` is what users hold.
"""
