"""Ready-made models. Each is an ``nn.Module`` that advances ``(batch, n)`` states by one step."""

from torchda.models.burgers import Burgers
from torchda.models.lorenz import Lorenz63, Lorenz96
from torchda.models.populations import SIR, LotkaVolterra
from torchda.models.shallow_water import ShallowWater
from torchda.models.spectral import KuramotoSivashinsky, Vorticity

__all__ = [
    "SIR",
    "Burgers",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "LotkaVolterra",
    "ShallowWater",
    "Vorticity",
]
