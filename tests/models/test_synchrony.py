import pytest
import torch
import torch.nn.functional as F

from asvadv.models.synchrony import TEMPERATURE, Embedded


@pytest.mark.parametrize("delay", [-2, 0, 1])
def test_the_cosine_is_one_at_the_frame_that_belongs_to_the_sound(delay):
    sound = F.normalize(torch.randn(2, 12, 16), dim=2)
    cosines = Embedded(sound, sound.roll(delay, 1)).cosines(2)[:, 2:-2]
    torch.testing.assert_close(cosines[..., 2 + delay], torch.ones(2, 8))
    assert (cosines.argmax(2) == 2 + delay).all()


def test_the_loss_is_that_of_the_genuine_rows_alone():
    sound, lips = F.normalize(torch.randn(2, 4, 5, 8), dim=3)
    genuine = torch.tensor([True, False, True, False])
    logits = sound[genuine].flatten(0, 1) @ lips[genuine].flatten(0, 1).T / TEMPERATURE
    expected = F.cross_entropy(logits, torch.arange(10))
    torch.testing.assert_close(Embedded(sound, lips).loss(genuine), expected)
    assert Embedded(sound, lips).loss(genuine & False) == 0
