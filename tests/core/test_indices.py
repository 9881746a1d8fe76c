import itertools

import torch

from torchda.core.tensors import as_index, selection


def test_a_selection_picks_what_its_indices_pick():
    table, cpu = torch.arange(10, 15), torch.device("cpu")
    lists = [list(p) for size in range(4) for p in itertools.product(range(-1, 5), repeat=size)]
    for indices in [*lists, range(0), range(1, 5, 2), range(4, 0, -1), range(2, 3, 7)]:
        expected = [int(table[i]) for i in indices]
        assert table[selection(indices)].tolist() == expected
        assert table[as_index(indices, cpu)].tolist() == expected
    assert selection([1, 3, 5]) == slice(1, 6, 2)
