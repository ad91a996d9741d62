import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm as normal

from asvadv.attacks import APGD, FGSM, BurstSearch, TrialScore
from asvadv.attacks.step_rules import checkpoints


def bumpy(x):
    return (torch.sin(9 * x) - (x - 0.2).square() + x * x.roll(1, -1)).sum(-1)


def algorithm_1(x0, eps, steps):
    """Croce and Hein's, for one example, with their checkpoints for 100 steps."""

    def probe(x):
        x = x.detach().requires_grad_()
        return bumpy(x).item(), torch.autograd.grad(bumpy(x), x)[0].sign()

    def project(x):
        return x.clamp(x0 - eps, x0 + eps)

    size, previous, x, last_check = 2 * eps, x0, x0, 0
    values, best, gains, at_check, halved = [], (-torch.inf, x0), 0, bumpy(x0).item(), False
    for step in range(steps + 1):
        value, sign = probe(x)
        gains += bool(values) and value > values[-1]
        values.append(value)
        best = (value, x) if value > best[0] else best
        if step in (22, 41, 57, 70, 80, 87, 93, 99):
            halved = gains < 0.75 * (step - last_check) or (not halved and best[0] <= at_check)
            if halved:
                size, previous, x = size / 2, best[1], best[1]
                values[-1], sign = probe(x)
            gains, at_check, last_check = 0, best[0], step
        z = project(x + size * sign)
        previous, x = x, project(x + 0.75 * (z - x) + 0.25 * (x - previous)) if step else z
    return best[0]


def test_apgd_equals_its_paper_example_by_example():
    assert list(checkpoints(100)) == [22, 41, 57, 70, 80, 87, 93, 99]
    clean = torch.randn(6, 5, dtype=torch.float64)
    found = APGD(0.5, objective=TrialScore(99))(bumpy, clean, torch.zeros(6))
    assert bumpy(found).tolist() == pytest.approx([algorithm_1(x, 0.5, 100) for x in clean])


@given(
    st.sampled_from([APGD, BurstSearch]),
    st.sampled_from(["linf", "l2"]),
    st.sampled_from([(30,), (6, 5)]),
    st.integers(1, 12),
    st.booleans(),
    st.integers(0, 99),
)
def test_they_keep_to_the_budget_never_lose_and_ignore_the_batch(
    kind, norm, shape, steps, stops, seed
):
    torch.manual_seed(seed)
    clean, lengths = torch.rand(3, *shape, dtype=torch.float64), torch.tensor([1.0, 0.5, 1.0])

    def model(x):
        return bumpy(x.flatten(1))

    objective = TrialScore(float(model(clean).median()) + 1)
    attack = kind(0.1, steps, norm=norm, bounds=(0, 1), objective=objective, stop_when_fooled=stops)
    found = attack.run(model, clean, torch.zeros(3), lengths, seeds=[1, 2, 3])
    assert (found.linf if norm == "linf" else found.l2).max() <= 0.1 + 1e-12
    assert found.adversarial.min() >= 0 and found.adversarial.max() <= 1
    assert torch.equal(found.adversarial[1, shape[0] // 2 :], clean[1, shape[0] // 2 :])
    assert (model(found.adversarial) >= model(clean)).all()
    alone = attack.run(model, clean[2:], torch.zeros(1), seeds=[3])
    assert torch.allclose(alone.adversarial, found.adversarial[2:])


def test_the_search_finds_a_tone_within_its_queries_and_asks_for_no_gradient():
    calls = []

    def band_power(wavs):
        calls.append(wavs.requires_grad)
        return torch.fft.rfft(wavs)[:, 240:260].abs().square().sum(1) / 4000**2

    found = BurstSearch(0.1, 300, objective=TrialScore())(
        band_power, torch.zeros(1, 4000), torch.zeros(1)
    )
    assert len(calls) == 301 and not any(calls)
    # A square wave's fundamental has the amplitude 4 / pi, and nothing does better.
    assert band_power(found) > 0.5 * (0.1 * 2 / torch.pi) ** 2


def test_draws_average_a_random_gradient():
    def model(x):
        return (x * (1 + 10 * torch.randn_like(x))).sum(1) - 1e4

    clean, labels = torch.zeros(1, 4000), torch.zeros(1)
    means = [FGSM(1.0, draws=draws)(model, clean, labels).mean().item() for draws in (1, 100)]
    assert means == pytest.approx(2 * normal.cdf([0.1, 1]) - 1, abs=0.04)
