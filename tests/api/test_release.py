"""A solve gives its memory back at once, not when Python next collects reference cycles."""

import gc

import pytest
import torch

from tests.api.solvers import SOME_PAIRS, Pendulum, problem, solve

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


def tensors_in_cycles(call):
    call()  # builds may leave anything
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        call()
        gc.collect()
        return [item.shape for item in gc.garbage if type(item) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.usefixtures("no_deferred_builds")
@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name, kind", SOME_PAIRS)
def test_no_tensor_is_left_in_a_cycle(name, kind, backend):
    posed = problem(kind, Pendulum())
    assert tensors_in_cycles(lambda: solve(name, posed, backend=backend)) == []
