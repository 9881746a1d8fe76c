from types import SimpleNamespace

import torch

from torchda.core.timeline import Timeline
from torchda.solvers.points import model_at, point_at

PROBLEM = SimpleNamespace(timeline=Timeline(dt=0.5, start_time=2.0))
TIMED = SimpleNamespace(
    binding=SimpleNamespace(timed=True, sample=SimpleNamespace(data={})), indexed_by=()
)


def test_each_row_gets_the_time_of_its_step():
    point = point_at(model_at(PROBLEM, TIMED, [0, 1, 4]), torch.zeros(2, 3, 2), 2, None)
    assert point.t.tolist() == [2.0, 2.5, 4.0, 2.0, 2.5, 4.0]


def test_a_single_step_gives_all_rows_one_time():
    point = point_at(model_at(PROBLEM, TIMED, [3]), torch.zeros(6, 1, 2), 2, None)
    assert isinstance(point.t, float) and point.t == 3.5
