"""Values that come with positions on a grid, for ``reading``.

``arguments`` matches columns to the grid, ``source`` lists the points of one source, and ``series``
joins several sources and puts them on model steps.
"""

from torchda.files.points.arguments import channels_of, checked_grid, position_keys
from torchda.files.points.series import Series, on_steps
from torchda.files.points.source import of

__all__ = ["Series", "channels_of", "checked_grid", "of", "on_steps", "position_keys"]
