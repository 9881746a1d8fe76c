"""The model of infusion.toml: a drug that is pumped into one compartment, and cleared from it."""

import torch


class Compartment(torch.nn.Module):
    """dc/dt = rate / volume - elimination * c, for the concentration c and the pump's rate."""

    def __init__(self) -> None:
        super().__init__()
        self.elimination = torch.nn.Parameter(torch.tensor(0.1))
        self.volume = torch.nn.Parameter(torch.tensor(40.0))

    def forward(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return u / self.volume - self.elimination * x
