import numpy as np
import pytest
import torch
from scipy import signal

from asvadv.attacks import PGD
from asvadv.errors import AsvadvError
from asvadv.features.audibility import masking_threshold
from asvadv.threats import Adversary, Batch, Example
from asvadv.threats.base import NO_BUDGET, build_threat

TIME = np.arange(16384) / 16000


def tone(hertz, level_db=0.0):
    return 0.25 * 10 ** (level_db / 20) * np.sin(2 * np.pi * hertz * TIME)


def power(samples):
    cells = signal.stft(
        np.asarray(samples, float), nperseg=2048, noverlap=1536, boundary=None, padded=False
    )
    return np.abs(cells[2].T) ** 2


def attacked(threat, clean, direction, eps=NO_BUDGET):
    batch = Batch([Example("a", "a", 0)], {"audio": torch.tensor(clean).float()[None]})
    weights = torch.tensor(direction).float()
    attack = PGD(0, 10, random_start=False)
    sent = build_threat(threat).replace(eps=eps).send(lambda x: x["audio"] @ weights, attack, batch)
    return (sent["audio"] - batch.inputs["audio"])[0].double().numpy()


@pytest.mark.parametrize(
    ("hertz", "limit_db"), [(750, -53.6), (1250, -14.8), (2000, -32.5), (7000, -74.2)]
)
def test_a_tone_is_masked_just_under_its_limit_and_heard_just_over(hertz, limit_db):
    """The limits are worked out by hand from Qin's formulas, for a masker of 1 kHz at 97.8 dB."""
    threshold = masking_threshold(power(tone(1000)))
    assert (power(tone(hertz, limit_db - 1)) <= threshold).all()
    assert (power(tone(hertz, limit_db + 1)) > threshold).any(1).all()


@pytest.mark.parametrize("offset_db", [0, -10, 6])
def test_no_cell_passes_the_threshold_and_the_attack_uses_it(speech, offset_db):
    change = attacked(f"masked={offset_db}", speech, np.random.default_rng(0).normal(size=16000))
    shares = power(change) / masking_threshold(power(speech)) / 10 ** (offset_db / 10)
    assert 0.5 < shares.max() <= 1.001 and np.median(shares) > 0.03


def test_a_change_may_be_large_only_beside_a_masker():
    near, far = (attacked("masked", tone(1000), tone(f)) @ tone(f) for f in (1250, 7000))
    assert near > 30 * far > 0


@pytest.mark.filterwarnings("ignore:the gradient is zero")
def test_a_budget_holds_too_and_silence_masks_nothing(speech):
    assert np.abs(attacked("masked", speech, speech, eps=1e-3)).max() == pytest.approx(1e-3, 1e-3)
    assert not attacked("masked", 0 * speech, speech).any()


def test_padding_changes_nothing(wavs):
    short = wavs[:, :5000]
    singles = [Batch([Example(k, k, 0)], {"audio": x}) for k, x in (("a", wavs), ("b", short))]
    threat, attack = build_threat("masked").replace(eps=NO_BUDGET), PGD(0, 1, random_start=False)
    weights = torch.randn(5000)
    both, alone = (
        threat.send(lambda x, lengths=None: x["audio"][:, :5000] @ weights, attack, each)["audio"]
        for each in (Batch.join(singles), singles[1])
    )
    assert (
        not both[1, 5000:].any()
        and (both[1, :5000] - alone[0]).norm() < 0.05 * (alone - short).norm()
    )


def test_bad_settings_are_refused():
    for name in "masked=loud", "masked=nan", "masked=99":
        with pytest.raises(AsvadvError, match=name):
            build_threat(name)
    with pytest.raises(AsvadvError, match="cannot train"):
        Adversary(PGD(0.1, 1), threat="malafide")
