import pytest
import torch
from asvadv.evaluation.impersonation import forge
from torch import nn

from asvadv.attacks import FGSM
from asvadv.models import Verifier


class Sums(nn.Module):
    """Its cosine with (1, 0) rises with every sample and pixel."""

    def __init__(self, frame_rate):
        super().__init__()
        self.frame_rate = frame_rate

    def forward(self, clip):
        total = clip["audio"].mean(1) + clip["video"].flatten(1).mean(1)
        return torch.stack([total, torch.ones_like(total)], 1)


CLIP = {"audio": torch.zeros(1, 32000), "video": torch.full((1, 50, 3, 2, 2), 0.95)}


def forged(rate, modality):
    aims = torch.tensor([[1.0, 0.0]] * 2)
    return forge(Verifier(Sums(rate)), CLIP, aims, FGSM(0), [0.01, 0.1], modality)


def changes(inputs):
    return (inputs["video"].mean((2, 3, 4)) - 0.95).round(decimals=3).tolist()


@pytest.mark.parametrize("modality", ["audio", "video", "both"])
def test_only_the_chosen_modality_changes_within_its_budget_and_bounds(modality):
    inputs = forged(1, modality).seen_at(1)
    heard, seen = modality != "video", modality != "audio"
    assert inputs["audio"].mean(1).tolist() == pytest.approx([0.01 * heard, 0.1 * heard])
    assert [row[0] for row in changes(inputs)] == pytest.approx([0.01 * seen, 0.05 * seen])


def test_a_change_carries_over_to_other_frame_rates():
    slow, fast = forged(1, "video").row(0), forged(2, "video").row(0)
    assert changes(slow.seen_at(2))[0] == pytest.approx([0.01, 0, 0.01, 0])
    assert changes(slow.seen_at(2, held=True))[0] == pytest.approx([0.01] * 4)
    assert changes(fast.seen_at(1))[0] == pytest.approx([0.01] * 2)
    touched = [n for n, change in enumerate(changes(fast.seen_at(25))[0]) if change]
    assert touched == [0, 12, 25, 37]
