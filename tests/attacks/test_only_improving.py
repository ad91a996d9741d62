import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from asvadv.attacks import BIM

ALGORITHM_1 = BIM(5.0, 10, targeted=True, only_improving=True)


def wavy_model(seed):
    weights = torch.randn(6, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return lambda x: torch.sin(1.3 * x) @ weights


def as_printed_but_descending(model, x, target):
    """Wu 2020, Algorithm 1, for one example."""
    point = x
    for _ in range(10):
        leaf = point.clone().requires_grad_()
        loss = F.cross_entropy(model(leaf), target)
        moved = (point - 0.5 * torch.autograd.grad(loss, leaf)[0].sign()).clamp(x - 5, x + 5)
        if F.cross_entropy(model(moved), target) < loss:
            point = moved
    return point


@given(st.integers(0, 1000))
def test_equals_the_papers_algorithm_for_each_example(seed):
    torch.manual_seed(seed)
    model, inputs = wavy_model(seed), torch.randn(4, 6, dtype=torch.float64)
    targets = torch.tensor([0, 1, 1, 0])
    expected = [
        as_printed_but_descending(model, x[None], t[None])
        for x, t in zip(inputs, targets, strict=True)
    ]
    torch.testing.assert_close(ALGORITHM_1(model, inputs, targets), torch.cat(expected))


@given(st.integers(0, 1000))
def test_stopping_when_fooled_fools_the_same_examples(seed):
    torch.manual_seed(seed)
    model, inputs = wavy_model(seed), torch.randn(8, 6, dtype=torch.float64)
    targets = 1 - model(inputs).argmax(1)
    early = ALGORITHM_1.replace(stop_when_fooled=True).run(model, inputs, targets)
    assert torch.equal(early.fooled, ALGORITHM_1.run(model, inputs, targets).fooled)
    assert torch.equal(early.fooled, model(early.adversarial).argmax(1) == targets)


def test_a_step_past_the_peak_is_refused_for_that_example_alone():
    inputs, targets = torch.tensor([[-0.1], [-9.0]]), torch.tensor([1, 1])
    adversarial = ALGORITHM_1(lambda x: -x.square().sum(1), inputs, targets)
    torch.testing.assert_close(adversarial, torch.tensor([[-0.1], [-4.0]]))
