import pytest
import torch

from asvadv.attacks import FakeBob
from asvadv.errors import AsvadvError


@pytest.mark.parametrize(("norm", "dual"), [("linf", 1), ("l2", 2)])
def test_it_nears_a_linear_models_optimum_from_scores_alone_within_its_queries(norm, dual):
    weights, asked = torch.randn(30), []

    def model(wavs):
        asked.append(len(wavs))
        return torch.from_numpy(wavs.numpy() @ weights.numpy())

    clean, labels = torch.zeros(2, 30), torch.tensor([0, 1])
    sent = FakeBob(0.1, queries=1500, norm=norm).run(model, clean, labels).adversarial
    reached = sent @ weights / (0.1 * weights.norm(dual))
    assert reached[0] > 0.9 and reached[1] < -0.9 and reached.abs().max() <= 1.0001
    assert 1500 - 51 < len(asked) <= 1500 and set(asked) == {2}


def test_it_stops_asking_about_what_has_fallen():
    asked = []

    def model(wavs):
        asked.append(len(wavs))
        return wavs.mean(1) - torch.where(wavs[:, 0] > 0.5, 1, 0.001)

    clean = torch.eye(2, 20)
    found = FakeBob(0.1, 500, stop_when_fooled=True).run(model, clean * 0.9 - 0.05, torch.zeros(2))
    assert found.fooled.tolist() == [False, True] and asked[-1] == 1


def test_too_few_queries_are_refused():
    with pytest.raises(AsvadvError, match="53 queries"):
        FakeBob(0.1, queries=52)
