"""A solve gives its memory back at once, not when Python next collects reference cycles."""

import gc

import pytest
import torch

from tests.api.solvers import SOME_PAIRS, Pendulum, problem, solve

pytestmark = pytest.mark.filterwarnings("ignore::torchda.ConvergenceWarning")


def tensors_in_cycles(call):
    gc.freeze()  # so that the collector does not search all that the process already holds
    try:
        call()  # builds may leave anything
        gc.collect()
        gc.set_debug(gc.DEBUG_SAVEALL)
        call()
        gc.collect()
        return [item.shape for item in gc.garbage if type(item) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.unfreeze()


def test_a_cycle_is_found():
    def call():
        held = [torch.zeros(3)]
        held.append(held)

    assert tensors_in_cycles(call) == [(3,)]


@pytest.mark.usefixtures("no_deferred_builds")
@pytest.mark.parametrize("backend", ["eager", "native"])
@pytest.mark.parametrize("name, kind", SOME_PAIRS)
def test_no_tensor_is_left_in_a_cycle(name, kind, backend):
    posed = problem(kind, Pendulum())
    # L-BFGS ends at the limit here, whatever that is.
    limit = {"max_iterations": 20} if name == "Shooting-lbfgs" else {}
    assert tensors_in_cycles(lambda: solve(name, posed, backend=backend, **limit)) == []
