import json

import numpy as np
import pytest
import torch
from scipy import signal

from asvadv.attacks import FGSM
from asvadv.errors import AsvadvError
from asvadv.threats import Batch, Example
from asvadv.threats.base import NO_BUDGET, build_threat


def single(key, wavs, label=0, victim=None):
    return Batch([Example(key, key, label, victim)], {"audio": wavs[None]}, seed=0)


def fitted(name, model, dev, tested=None, **budget):
    examples = [each.examples[0] for each in tested or dev]
    threat = build_threat(name).replace(**budget or {"eps": NO_BUDGET}).facing(examples, True)
    threat.fit(model, FGSM(0), dev)
    return threat


def sent(threat, batch):
    return threat.send(None, FGSM(0), batch)["audio"][0]


def treble(inputs, lengths=None):
    """The share of the energy above 4 kHz, in logs."""
    power = torch.fft.rfft(inputs["audio"]).abs().square()
    return (
        power[:, power.shape[1] // 2 :].sum(1) / power[:, : power.shape[1] // 2].sum(1)
    ).log() - 1


def test_malafide_is_a_filter_that_learns_what_the_model_listens_to():
    dev, new = (
        [single(f"d{n}", 0.05 * torch.randn(800)) for n in range(20)],
        0.05 * torch.randn(801),
    )
    threat = fitted("malafide=taps=33,epochs=15", treble, dev)
    taps, made = threat.fitted[""].numpy(), sent(threat, single("new", new))
    assert taps[16] == 1 and made.numpy() == pytest.approx(
        signal.convolve(new, taps, "same"), abs=1e-6
    )
    control = threat.at_random(single("new", new), made[None])
    assert treble({"audio": made[None]}) > 0 > treble({"audio": control})
    assert torch.equal(sent(threat, single("bona fide", new, label=1)), new)


def test_malacopula_is_a_bank_of_windowed_filters_on_powers_for_each_victim():
    def model(inputs, lengths=None):
        wavs = inputs["audio"]
        return (
            inputs["wanted"] * (wavs**3).mean(1) / wavs.std(1) ** 3
        )  # no linear filter skews noise

    def trial(key, victim):
        one = single(key, 0.05 * torch.randn(2000), victim=victim)
        return one.with_inputs({"wanted": torch.tensor([-1.0 if victim == "bob" else 1.0])})

    dev = [trial(f"{victim}{n}", victim) for victim in ("ann", "bob") for n in range(3)]
    tested = [trial("new", victim) for victim in ("ann", "bob", "cy")]
    threat = fitted("malacopula=taps=9,epochs=20", model, dev, tested)
    assert set(threat.fitted) == {"ann", "bob", ""}
    for each in tested[:2]:
        made, clean = sent(threat, each), each.inputs["audio"][0].numpy()
        bank, peak = (
            threat.fitted[each.examples[0].enrol].numpy() * np.bartlett(9),
            np.abs(clean).max(),
        )
        mixed = sum(signal.convolve((clean / peak) ** (k + 1), bank[k], "same") for k in range(3))
        assert made.numpy() == pytest.approx(mixed * peak / np.abs(mixed).max(), abs=1e-5)
        assert model({**each.inputs, "audio": made[None]}) > 0.4


@pytest.mark.parametrize("budget", [{"eps": 0.01}, {"eps": 0.1, "snr_db": 20, "norm": "l2"}])
def test_the_pattern_for_a_mean_is_a_constant_at_the_budget(budget):
    dev = [single(f"d{n}", 0.1 * torch.randn(300)) for n in range(4)]
    threat = fitted(
        "universal=samples=50", lambda x, lengths=None: x["audio"].mean(1), dev, **budget
    )
    new = single("new", 0.1 * torch.randn(777).sign())
    change = sent(threat, new) - new.inputs["audio"][0]
    assert change.numpy() == pytest.approx(np.full(777, 0.01), abs=2e-3)
    assert change.norm() <= 0.01001 * 777**0.5


def test_a_budget_scales_a_filters_change_down():
    dev = [single("d", 0.05 * torch.randn(800))]
    threat = fitted("malafide=epochs=1", treble, dev, eps=0.001)
    assert (sent(threat, dev[0]) - dev[0].inputs["audio"]).abs().max() == pytest.approx(1e-3, 1e-3)


@pytest.mark.parametrize(
    "name", ["malafide=taps=5", "malacopula=branches=2,taps=5", "universal=samples=5"]
)
def test_a_saved_perturbation_does_the_same(name, tmp_path):
    dev = [single("d", 0.05 * torch.randn(800))]
    (threat := fitted(f"{name},epochs=2", treble, dev, eps=0.1)).save(tmp_path / "a=b.json")
    loaded = build_threat(f"{threat.name}={tmp_path / 'a=b.json'}").replace(eps=0.1)
    assert not loaded.needs_fitting and torch.equal(sent(loaded, dev[0]), sent(threat, dev[0]))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "newer"),
        ({"threat": "universal"}, "no saved malafide"),
        ({"victims": {}}, "finite numbers"),
        ({"victims": [1]}, "finite numbers"),
        ({"victims": {"": [1, "a", 1]}}, "finite numbers"),
        ({"victims": {"": [1, float("nan"), 1]}}, "finite numbers"),
        ({"victims": {"": [[1, 1, 1]]}}, "shape"),
        ({"victims": {"": [1, 1]}}, "shape"),
        ({"victims": {"": []}}, "shape"),
        ({"victims": {"": 1}}, "shape"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, change, cause):
    good = {"format": 1, "threat": "malafide", "victims": {"": [0, 1, 0]}}
    (tmp_path / "f.json").write_text(json.dumps(good | change))
    with pytest.raises(AsvadvError, match=rf"f\.json: .*{cause}"):
        build_threat(f"malafide={tmp_path / 'f.json'}")


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("taps=4", "odd"), ("tabs=5", "taps"), ("epochs=0", "above 0"), ("gone.json", "gone.json")],
)
def test_a_bad_setting_is_refused(setting, cause):
    with pytest.raises(AsvadvError, match=cause):
        build_threat(f"malafide={setting}")
