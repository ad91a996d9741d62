import numpy as np
import ot
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from asvadv import AsvadvError
from asvadv.attacks import CrossEntropy, FeatureScattering, Goal, Margin, WeightedSum
from asvadv.attacks.sinkhorn import sinkhorn_plan


def pot_plan(cost):
    uniform = [np.full(size, 1 / size) for size in cost.shape]
    return ot.sinkhorn(*uniform, cost, 0.01, method="sinkhorn_log", numItermax=3000, warn=False)


@given(seed=st.integers(0, 999), classes=st.integers(2, 9), scale=st.floats(0.1, 30))
def test_cross_entropy_equals_torchs(seed, classes, scale):
    torch.manual_seed(seed)
    logits, labels = scale * torch.randn(5, classes), torch.randint(classes, (5,))
    expected = F.cross_entropy(logits, labels, reduction="none")
    torch.testing.assert_close(CrossEntropy()(logits, Goal(labels)), expected)
    torch.testing.assert_close(CrossEntropy()(logits, Goal(labels, targeted=True)), -expected)


def test_margin_is_equation_8_and_stops_at_the_margin():
    logits, labels = torch.tensor([[5.0, 1, 3], [0, 60, 2], [70, 0, 1]]), torch.zeros(3).long()
    assert Margin()(logits, Goal(labels)).tolist() == [-52, 0, -119]
    assert Margin()(logits, Goal(labels, targeted=True)).tolist() == [-48, -110, 0]


@pytest.mark.parametrize("shape", [(1, 1), (6, 9), (16, 15)])
def test_sinkhorn_equals_pot(shape):
    cost = 2 * torch.rand(shape, dtype=torch.float64)
    plan = sinkhorn_plan(cost, 0.01, 3000, 1e-10)
    np.testing.assert_allclose(plan, pot_plan(cost.numpy()), atol=1e-4)


@pytest.mark.parametrize("noise", [0.0, 0.5, 3.0])
def test_feature_scattering_at_its_defaults_is_pots_distance(noise):
    clean = torch.randn(16, 10)
    moved = clean + noise * torch.randn(16, 10)
    cost = cdist(clean, moved, "cosine")
    values = FeatureScattering()(moved, Goal(torch.zeros(16), clean_logits=clean))
    assert values.mean().item() == pytest.approx((pot_plan(cost) * cost).sum(), abs=5e-3)


def test_feature_scatterings_gradient_is_that_of_the_regularised_distance():
    clean = torch.randn(4, 3, dtype=torch.float64)
    moved, direction = torch.randn(2, 4, 3, dtype=torch.float64)

    def distance(logits):
        cost = cdist(clean, logits.detach(), "cosine")
        plan = pot_plan(cost)
        return (plan * (cost + 0.01 * np.log(plan + 1e-300))).sum()

    objective = FeatureScattering(iterations=3000, tolerance=1e-10)
    value = objective(moved.requires_grad_(), Goal(torch.zeros(4), clean_logits=clean)).mean()
    slope = (torch.autograd.grad(value, moved)[0] * direction).sum().item()
    expected = (distance(moved + 1e-4 * direction) - distance(moved - 1e-4 * direction)) / 2e-4
    assert slope == pytest.approx(expected, abs=2e-3)


def test_weighted_sum_adds_its_terms_and_drops_those_of_weight_zero():
    terms = [CrossEntropy(), FeatureScattering(), Margin()]
    logits, goal = torch.randn(5, 4), Goal(torch.randint(4, (5,)), clean_logits=torch.randn(5, 4))
    first, second, third = (term(logits, goal) for term in terms)
    total = WeightedSum(terms, [1, 2, 0.5])(logits, goal)
    torch.testing.assert_close(total, first + 2 * second + 0.5 * third)
    assert WeightedSum(terms).compares_batch and not WeightedSum(terms, [1, 0, 1]).compares_batch
    with pytest.raises(AsvadvError, match="not 0"):
        WeightedSum(terms, [0, 0, 0])
