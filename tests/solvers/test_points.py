from types import SimpleNamespace

import torch

from torchda.core.timeline import Timeline
from torchda.solvers.points import point_at

PROBLEM = SimpleNamespace(timeline=Timeline(dt=0.5, start_time=2.0))
TIMED = SimpleNamespace(binding=SimpleNamespace(timed=True))


def test_each_row_gets_the_time_of_its_step():
    point = point_at(PROBLEM, TIMED, [0, 1, 4], torch.zeros(6, 2), torch.zeros(6, 0))
    assert point.t.tolist() == [2.0, 2.5, 4.0, 2.0, 2.5, 4.0]


def test_a_single_step_gives_all_rows_one_time():
    point = point_at(PROBLEM, TIMED, [3], torch.zeros(6, 2), torch.zeros(6, 0))
    assert isinstance(point.t, float) and point.t == 3.5
