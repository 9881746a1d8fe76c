"""Calibrate GR4J (Perrin, Michel and Andréassian) on 19 French catchments in one call.

The data are an extract of CAMELS-FR (Delaigue et al.). The first year warms the stores up, the
next five are fitted, and the four after those are scored.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchda as da
from experiments.common import Experiment, data_folder, panels, print_columns, read_reference

NAMES = ["x1", "x2", "x3", "x4"]
LOWER, UPPER = [10.0, -20.0, 1.0, 0.5], [5000.0, 20.0, 2000.0, 10.0]
BOUNDS = dict(zip(NAMES, zip(LOWER, UPPER, strict=True), strict=True))
START = [350.0, 0.0, 90.0, 1.7]
#: The days at which the fit begins and ends, and at which the scored years end.
WARM, FITTED, SCORED = 365, 2192, 3653
#: The slow path delays water by at most this many days, and the fast one by twice as many.
LAGS = 10
#: The fillings of the two stores, the day's discharge, and the water in the two delay lines.
INITIAL = torch.tensor([0.3, 0.5, 0.0] + [0.0] * (3 * LAGS - 2), dtype=torch.float64)


class GR4J(nn.Module):
    """One day of a catchment. ``u`` holds the rain and the evaporative demand, in mm."""

    def __init__(self) -> None:
        super().__init__()
        self.x1, self.x2, self.x3, self.x4 = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in START
        )

    def delay_weights(self) -> tuple[Tensor, Tensor]:
        z = torch.arange(2 * LAGS + 1, dtype=self.x4.dtype) / self.x4
        rising = z.clamp(max=1) ** 2.5
        fast = torch.where(z < 1, rising / 2, 1 - (2 - z).clamp(min=0) ** 2.5 / 2)
        return rising[1 : LAGS + 1] - rising[:LAGS], fast[1:] - fast[:-1]

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        soil, routing, _, slow, fast = x.split([1, 1, 1, LAGS - 1, 2 * LAGS - 1], 1)
        net = u[:, :1] - u[:, 1:]
        wet = net.clamp(min=0)
        a, b = torch.tanh(wet / self.x1), torch.tanh((wet - net) / self.x1)
        gain = (1 - soil**2) * a / (1 + soil * a)
        soil = soil + gain - soil * (2 - soil) * b / (1 + (1 - soil) * b)
        leak = soil * (1 - (1 + (4 / 9 * soil) ** 4) ** -0.25)
        water = wet + self.x1 * (leak - gain)

        slow_weights, fast_weights = self.delay_weights()
        slow = torch.cat([slow, torch.zeros_like(water)], 1) + slow_weights * water
        fast = torch.cat([fast, torch.zeros_like(water)], 1) + fast_weights * water
        exchange = self.x2 * routing**3.5
        routing = (routing + (0.9 * slow[:, :1] + exchange) / self.x3).clamp(min=0)
        out = routing * (1 - (1 + routing**4) ** -0.25)
        discharge = self.x3 * out + (0.1 * fast[:, :1] + exchange).clamp(min=0)
        return torch.cat([soil - leak, routing - out, discharge, slow[:, 1:], fast[:, 1:]], 1)


def read(folder: Path, codes: Iterable[str], columns: list[str]) -> Tensor:
    """Return these columns of the daily records, ``(catchments, days, columns)``."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it has no converter for R's dates, which are not used
        tables = [rdata.read_rda(folder / f"{code}.rda")[code]["TS"] for code in codes]
    series = [table[columns].to_numpy(float, na_value=np.nan) for table in tables]
    return torch.tensor(np.stack(series)[:, :SCORED])


def load(folder: Path) -> tuple[dict[str, Any], Tensor, Tensor]:
    """Return the reference fits by code, the weather ``(19, days, 2)`` and flows ``(19, days)``.

    Without a file of references, each fit is ``None``.
    """
    reference = dict.fromkeys(sorted(path.stem for path in folder.glob("*.rda")))
    if stored := read_reference(folder / "reference.json"):
        reference = stored["catchments"]
    series = read(folder, reference, ["Ptot", "Evap", "Qmmd"])
    return reference, series[..., :2], series[..., 2]


def problem(weather: Tensor, flow: Tensor, start: Tensor | None = None) -> da.StrongConstraint:
    """Pose the fit from a known initial state. ``start``, ``(..., 4)``, may add batch axes."""
    # The discharge of day k is in the state after that day's step.
    steps = range(WARM + 1, FITTED + 1)
    observations = da.Observations(flow[..., WARM:FITTED, None], steps, 1.0, operator=[2])
    return da.StrongConstraint(
        GR4J(),
        observations,
        INITIAL,
        0.0,
        estimate=NAMES,
        inputs=weather[..., :FITTED, :],
        parameters=None if start is None else dict(zip(NAMES, start.unbind(-1), strict=True)),
        parameter_bounds=BOUNDS,
    )


def starts(count: int, generator: torch.Generator) -> Tensor:
    """Return ``(count, 4)``: the common start, and others within a factor of about 3 of it."""
    noise = 2 * torch.rand(count, 4, generator=generator, dtype=torch.float64) - 1
    noise[0] = 0
    common = torch.tensor(START, dtype=torch.float64)
    return (common * (1.1 * noise).exp()).where(common != 0, 2 * noise)


def efficiency(simulated: Tensor, flow: Tensor) -> Tensor:
    """Return the score of Nash and Sutcliffe along the last axis, without the gaps."""
    variation = (flow - flow.nanmean(-1, keepdim=True)).square().nansum(-1)
    return 1 - (simulated - flow).square().nansum(-1) / variation


def main() -> None:
    experiment = Experiment(__doc__)
    reference, weather, flow = load(data_folder("catchments"))
    guesses = starts(4 if experiment.quick else 32, experiment.generator)[:, None]
    fits = experiment.solve(problem(weather, flow, guesses), da.LevenbergMarquardt())
    print(f"{int(fits.converged.sum())} of {fits.cost.numel()} fits converged, on {fits.backend}")
    cost, best = fits.cost.min(0)
    parameters = {name: v.gather(0, best[None])[0] for name, v in fits.parameters.items()}
    with torch.no_grad():
        states = da.rollout(GR4J(), INITIAL, SCORED, inputs=weather, parameters=parameters)
    simulated = states[:, 1:, 2]
    scores = efficiency(simulated[:, FITTED:], flow[:, FITTED:])

    def expected(key: str) -> tuple[str, list[float] | None]:
        entries: list[Any] = list(reference.values())
        return "reference", [entry[key] for entry in entries] if all(entries) else None

    print_columns(
        f"Costs from the common start and from {len(guesses)} starts; scores on the later years",
        [
            ("catchment", reference),
            ("common", fits.cost[0]),
            expected("half_sse_from_common_start"),
            ("best", cost),
            expected("half_sse"),
            *parameters.items(),
            ("NSE", scores),
            expected("nse_validation"),
        ],
    )
    print(f"\nmedian NSE on the later years {scores.median():.3f}")

    figure, axes = panels(2, 1, sharex=True)
    figure.set_size_inches(9, 5.5)
    days, order = torch.arange(FITTED, FITTED + 730), scores.argsort()
    for panel, index in zip(axes[:, 0], (order[len(order) // 2], order[0]), strict=True):
        panel.plot(1999 + days / 365.25, flow[index, days], "k", linewidth=0.8, label="observed")
        panel.plot(1999 + days / 365.25, simulated[index, days], linewidth=1, label="GR4J")
        title = f"{list(reference)[index]}, NSE {scores[index]:.2f}"
        panel.set(title=title, ylabel="discharge (mm/day)")
    axes[0, 0].legend()
    axes[1, 0].set(xlabel="year")
    figure.suptitle("After the fit: the median catchment, and the worst, which is snow-fed")
    experiment.save(figure, "catchments")


if __name__ == "__main__":
    main()
