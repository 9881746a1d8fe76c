import copy

import torch
from torch import nn

from torchda.core.copying import copied


class Counted(nn.Module):
    def __deepcopy__(self, memo):
        twin = Counted()
        twin.copies = 1
        return twin


def test_a_copy_is_what_deepcopy_gives():
    layer = nn.Linear(2, 2)
    model = nn.Sequential(layer, nn.Tanh(), layer, nn.GRUCell(2, 2), nn.Linear(2, 2))
    model[4].weight, model[4].notes, model[1].others = layer.weight, {}, [layer]
    model[1].notes = model[4].notes
    model[1].register_forward_hook(lambda module, _, y: y * module.others[0].bias)
    model[1].part = Counted()
    x, expected = torch.ones(1, 2), copy.deepcopy(model)
    method, weight = copied((model.forward, layer.weight), model)
    twin = method.__self__
    with torch.no_grad():
        layer.bias += 1
    model[1].notes["later"] = 1
    model[4].register_forward_hook(lambda *_: x)
    assert torch.equal(method(x), expected(x))
    assert twin[0] is twin[2] is twin[1].others[0] and twin[0].weight is twin[4].weight is weight
    assert twin[1].notes is twin[4].notes and not twin[1].notes
    assert twin[1].part.copies == 1
