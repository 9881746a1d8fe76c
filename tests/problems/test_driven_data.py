"""The experiments on driven models, against R's fits and SciPy's."""

import json
import re

import pytest
import torch

from experiments import tanks


def test_theophylline_equals_r(experiment, data, tmp_path):
    output = experiment("theophylline")
    estimates, errors = map(float, re.findall(r"gap to R's \w+: (\S+)", output))
    assert "12 of 12 converged" in output and estimates < 2e-5 and errors < 1e-4
    assert "squares is 274.4491" in output and float(re.findall(r"to R (\S+)", output)[0]) < 1e-5
    assert (tmp_path / "theophylline.png").exists()


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")  # starts may stall at a brim
def test_the_overflow_model_equals_the_reference(data):
    reference = json.loads((data / "tanks" / "reference.json").read_text())["overflow"]
    model, (pump, levels) = tanks.Tanks(), tanks.read(data / "tanks")
    fit = tanks.fit_overflow(pump[0], levels[0], torch.Generator().manual_seed(0))
    best = fit.cost.argmin()
    found = [*fit.x[best].tolist(), *(fit.parameters[name][best].item() for name in tanks.RATES)]
    assert fit.cost[best].item() == pytest.approx(reference["half_sse"], rel=1e-9)
    assert found == pytest.approx(reference["x"], rel=1e-4)
    error = torch.dist(tanks.simulate(model, fit, pump)[best, 1], levels[1]) / 1024**0.5
    assert error.item() == pytest.approx(reference["rmse_test"], rel=1e-4)


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")  # starts may stall at a brim
def test_the_hybrid_tanks_simulate_the_test_record(experiment, data, tmp_path):
    rows = [line.split("|") for line in experiment("tanks").splitlines() if line.startswith("|")]
    worst = {row[1].strip(): float(row[5]) for row in rows[2:]}
    # The plain hybrid has many minima, with errors on either side of 0.21 V.
    assert worst["refined"] <= 0.19 and worst["hybrid"] < 0.8 * worst["overflow"]
    assert (tmp_path / "tanks.png").exists()
