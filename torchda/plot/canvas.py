"""What all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchda.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(7, 4), layout="constrained")[1]


def array(tensor: Tensor, trailing: int) -> Any:
    """Return a NumPy array with one batch axis before the last ``trailing`` axes."""
    return tensor.detach().cpu().reshape(-1, *tensor.shape[tensor.ndim - trailing :]).numpy()


def literal(text: object) -> str:
    """Keep a user's label from being read as mathematics, or hidden for its underscore."""
    return str(text).replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", str(text)[:1] == "_")
