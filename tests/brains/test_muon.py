import copy

import torch
import torch.nn.functional as F
from torch import nn

from asvadv.brains import Muon


def test_a_kernel_moves_along_the_polar_factor_of_its_gradient():
    kernel = nn.Parameter(torch.zeros(8, 6, 3))
    kernel.grad = torch.randn(8, 6, 3)
    left, _, right = torch.linalg.svd(kernel.grad.flatten(1), full_matrices=False)
    Muon([kernel], lr=1.0).step()
    assert F.cosine_similarity(-kernel.flatten(), (left @ right).flatten(), dim=0) > 0.97
    assert 0.15 < kernel.square().mean().sqrt() < 0.25


def test_other_parameters_follow_torchs_adam():
    ours = nn.Linear(3, 2)
    theirs = copy.deepcopy(ours)
    for model, kind in (ours, Muon), (theirs, torch.optim.Adam):
        optimizer = kind(model.parameters(), lr=0.1)
        for _ in range(5):
            optimizer.zero_grad()
            model(torch.eye(3)).square().sum().backward()
            optimizer.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
