import numpy as np
import pytest
import torch

import torchda as da
from experiments import catchments, snow


@pytest.fixture
def records(data):
    return snow.load(data / "catchments")


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")  # the minimum lies on a kink
def test_the_shared_network_predicts_the_later_years(data, experiment, tmp_path):
    row = next(line for line in experiment("snow").splitlines() if line.startswith("| 0 "))
    later = [float(cell) for cell in row.split("|")[-3:-1]]
    assert min(later) > 0.75
    assert (tmp_path / "snow.png").exists()


def test_the_fit_sees_no_later_flow_and_no_future_weather(records):
    weather, flow = records
    temperature = weather[..., 2].numpy()
    for day in (29, 400, catchments.SCORED - 1):
        np.testing.assert_allclose(weather[:, day, 3], temperature[:, day - 29 : day + 1].mean(1))
    (observations,) = snow.problem(weather, flow, 0).observations
    assert max(observations.steps) == catchments.FITTED
    assert torch.equal(observations.values[..., 0], flow[:, 365:2192])


def test_the_store_only_delays_the_water_that_gr4j_gets(records):
    weather = records[0][:, :120]
    with torch.no_grad():
        states = da.rollout(snow.StoreAndGR4J(), snow.INITIAL, 120, inputs=weather)
        store = states[..., -1]
        water = weather[..., 0] - store.diff()
        inputs = torch.stack([water, weather[..., 1]], 2)
        plain = da.rollout(catchments.GR4J(), catchments.INITIAL, 120, inputs=inputs)
    assert store.min() >= 0 and store.max() > 1 and water.min() >= 0
    torch.testing.assert_close(states[..., :-1], plain)


@pytest.mark.parametrize("argument", ["estimate", "shared"])
def test_naming_the_network_gives_the_names_of_its_weights(argument):
    def pose(names):
        observations = da.Observations([[1.0]], [1], 1.0, operator=[2])
        options = {"estimate": weights, argument: names, "inputs": torch.ones(1, 4)}
        return da.StrongConstraint(snow.StoreAndGR4J(), observations, snow.INITIAL, **options)

    weights = [f"model.network.{layer}.{kind}" for layer in (0, 2) for kind in ("weight", "bias")]
    with pytest.raises(ValueError, match=f"{argument} names 'network', which is a module") as error:
        pose(["network"])
    assert str(weights) in str(error.value)
    assert pose(weights).estimate.size == 30
