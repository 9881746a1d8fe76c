import pytest
import torch

import torchda as da
from experiments import catchments


@pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")  # some minima lie on a kink
def test_all_catchments_reach_the_reference_minima_in_one_call(data, generator):
    reference, weather, flow = catchments.load(data / "catchments")
    problem = catchments.problem(weather, flow, catchments.starts(32, generator)[:, None])
    fit = da.solve(problem, da.LevenbergMarquardt(), backend="native")
    common, best = (
        torch.tensor([entry[key] for entry in reference.values()], dtype=torch.float64)
        for key in ("half_sse_from_common_start", "half_sse")
    )
    torch.testing.assert_close(fit.cost[0], common, rtol=1e-6, atol=0)
    assert (fit.cost.amin(0) <= best * (1 + 1e-6)).all()
