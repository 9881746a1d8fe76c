"""Learn what GR4J lacks in two snow-fed catchments: one more store, run by a shared network.

The data are an extract of CAMELS-FR (Delaigue et al.). The years are those of ``catchments``: only
the flows of the early ones are fitted, and their cost alone chooses among the seeds.
"""

from __future__ import annotations

from pathlib import Path

import torch
from torch import Tensor, nn

import torchda as da
from experiments import catchments
from experiments.catchments import BOUNDS, FITTED, GR4J, NAMES, SCORED, WARM, efficiency
from experiments.common import Experiment, data_folder, panels, print_table

CATCHMENTS = ["X031001001", "X045401001"]
#: The prior variance of each weight about 0, chosen by cross-validation on the early years.
WEIGHT_VARIANCE = 0.03
#: GR4J's state, and then the new store in mm.
INITIAL = nn.functional.pad(catchments.INITIAL, (0, 1))


class StoreAndGR4J(GR4J):
    """A network sets the share of precipitation that is stored, and that of the store which leaves.

    ``u`` holds precipitation, evaporative demand, temperature, and its mean over the last 30 days.
    """

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 2)).double()

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        precipitation, demand, temperature = u.split([1, 1, 2], 1)
        store = x[:, -1:]
        features = torch.cat([precipitation / 10, temperature / 5, store / 200], 1)
        enters, leaves = self.network(features).split(1, 1)
        stored = enters.sigmoid() * precipitation
        released = (leaves - 3).sigmoid() * (store + stored)  # 5% a day with weights of 0
        water = precipitation - stored + released
        rest = super().forward(x[:, :-1], torch.cat([water, demand], 1))
        return torch.cat([rest, store + stored - released], 1)


def load(folder: Path) -> tuple[Tensor, Tensor]:
    """Return the model's inputs ``(2, days, 4)`` and the flows ``(2, days)``."""
    series = catchments.read(folder, CATCHMENTS, ["Ptot", "Evap", "Temp", "Qmmd"])
    padded = nn.functional.pad(series[..., 2], (29, 0), mode="replicate")
    past_month = padded.unfold(1, 30, 1).mean(2, keepdim=True)
    return torch.cat([series[..., :3], past_month], 2), series[..., 3]


def problem(weather: Tensor, flow: Tensor, seed: int) -> da.StrongConstraint:
    """Pose the fit to the early flows. The run goes on through the later years without any."""
    model, generator = StoreAndGR4J(), torch.Generator().manual_seed(seed)
    weights = {
        name: torch.rand(weight.shape, generator=generator, dtype=weight.dtype) - 0.5
        for name, weight in model.network.named_parameters("network")
    }
    steps = range(WARM + 1, FITTED + 1)
    return da.StrongConstraint(
        model,
        da.Observations(flow[:, WARM:FITTED, None], steps, 1.0, operator=[2]),
        INITIAL,
        0.0,
        estimate=dict.fromkeys(NAMES) | dict.fromkeys(weights, WEIGHT_VARIANCE),
        shared=list(weights),
        parameters=dict.fromkeys(weights, 0.0),  # the mean of their prior
        parameter_guess=weights,
        parameter_bounds=BOUNDS,
        inputs=weather,
        steps=SCORED,
    )


def scores(simulated: Tensor, flow: Tensor) -> list[Tensor]:
    """Return both catchments' scores on the early years, and then on the later ones."""
    periods = slice(WARM, FITTED), slice(FITTED, SCORED)
    return [score for days in periods for score in efficiency(simulated[:, days], flow[:, days])]


def main() -> None:
    experiment = Experiment(__doc__)
    weather, flow = load(data_folder("catchments"))
    seeds = range(experiment.options.seed, experiment.options.seed + (1 if experiment.quick else 8))
    fits = [experiment.solve(problem(weather, flow, seed)) for seed in seeds]
    runs = torch.stack([fit.trajectory[:, 1:] for fit in fits])
    best = int(torch.stack([fit.cost.sum() for fit in fits]).argmin())

    rows = [
        [seed, da.Status(int(fit.status[0])).name, fit.cost.sum(), *scores(run[..., 2], flow)]
        for seed, fit, run in zip(seeds, fits, runs, strict=True)
    ]
    rows.append(["mean flow", "", "", *scores(runs[..., 2].mean(0), flow)])
    columns = [f"{period} {code}" for period in ("early", "later") for code in CATCHMENTS]
    print_table("Nash-Sutcliffe scores", ["seed", "status", "cost", *columns], rows)
    title = f"Seed {seeds[best]} has the lowest cost. Its GR4J"
    values = (fits[best].parameters[name] for name in NAMES)
    print_table(title, ["catchment", *NAMES], zip(CATCHMENTS, *values, strict=True))

    figure, axes = panels(3, 1, sharex=True)
    figure.set_size_inches(7.5, 5)
    years, run = 1999 + torch.arange(FITTED, SCORED) / 365.25, runs[best, :, FITTED:]
    for i, code in enumerate(CATCHMENTS):
        axes[i, 0].plot(years, flow[i, FITTED:], "k", linewidth=0.7, label="observed")
        axes[i, 0].plot(years, run[i, :, 2], f"C{i}", linewidth=0.9, label="simulated")
        axes[i, 0].set(ylabel="flow (mm/day)")
        axes[i, 0].legend(title=code, loc="upper left", ncols=2, frameon=False)
        axes[2, 0].plot(years, run[i, :, -1], f"C{i}", linewidth=0.9)
    axes[2, 0].set(ylabel="new store (mm)", xticks=range(2005, 2010))
    experiment.save(figure, "snow")


if __name__ == "__main__":
    main()
