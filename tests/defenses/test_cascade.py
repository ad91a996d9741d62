import json

import numpy as np
import pytest
import torch
from hyperpyyaml import load_hyperpyyaml
from scipy.ndimage import median_filter
from scipy.special import softmax

from asvadv import AsvadvError
from asvadv.cli.main import main
from asvadv.data import write_audio
from asvadv.defenses import Cascade, Thresholds

ARCHITECTURE = """
encoder: !name:asvadv.models.XVector {channels: 8, pooled_channels: 8, dims: 8}
countermeasure: !name:asvadv.models.SpectrumLSTM {seconds: 0.4, hidden: 4, layers: 1}
squeezers: {audio: !new:asvadv.defenses.MedianFilter {size: 3}}
"""


def built(thresholds):
    parts = load_hyperpyyaml(ARCHITECTURE)
    countermeasure = parts["countermeasure"]()
    cascade = Cascade(parts["encoder"](), countermeasure, parts["squeezers"], thresholds)
    return cascade, countermeasure


def test_the_scores_are_those_of_every_window_with_scipys_median(speech):
    cascade, countermeasure = built(Thresholds(0, 0, 0))

    def logits(sound):
        windows = np.stack([sound[start : start + 6400] for start in (0, 6400, 9600)])
        return countermeasure(torch.from_numpy(windows)).detach().double().mean(0).numpy()

    plain, squeezed = logits(speech), logits(median_filter(speech, 3))
    clip = {"audio": torch.from_numpy(speech)[None]}
    expected = np.abs(softmax(plain) - softmax(squeezed)).sum(), plain[1] - plain[0], 1
    assert cascade(clip, cascade.enrol(clip))[0].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("limits", "gate"),
    [
        ((2, -99, -1), None),
        ((-1, 99, 2), "detector"),
        ((2, 99, 2), "countermeasure"),
        ((2, -99, 2), "verifier"),
    ],
)
def test_the_command_names_the_first_gate_that_refuses(tmp_path, speech, capsys, limits, gate):
    cascade, _ = built(Thresholds(*limits, detector_by_frr={0.05: -1}))
    cascade.save(tmp_path / "my system", ARCHITECTURE)
    sounds = {"a.wav": speech, "b.wav": speech[::-1].copy()}
    for name, sound in sounds.items():
        write_audio(tmp_path / name, sound)
    call = ["verify", "--system", *(str(tmp_path / name) for name in ("my system", *sounds))]

    assert main(call) == 0
    first = capsys.readouterr().out.splitlines()[0]
    assert first == (f"reject: refused by the {gate}" if gate else "accept")
    assert main([*call, "--json", "--fail-on-reject"]) == (3 if gate else 0)
    enrol, test = ({"audio": torch.from_numpy(sound)[None]} for sound in sounds.values())
    [verdict] = cascade.decide(test, cascade.enrol(enrol))
    assert json.loads(capsys.readouterr().out) == verdict._asdict()
    assert main([*call, "--frr", "0.05"]) == 0 and "by the detector" in capsys.readouterr().out
    assert main([*call, "--frr", "0.2"]) == 1 and "there are: 0.05" in capsys.readouterr().err


def test_a_score_that_is_no_number_refuses(speech):
    cascade, _ = built(Thresholds(2, -99, -1))
    enrolment = cascade.enrol({"audio": torch.from_numpy(speech)[None]})
    [verdict] = cascade.decide({"audio": torch.full((1, 8000), torch.nan)}, enrolment)
    assert verdict.refused_by == "detector"


def test_saving_loses_nothing_and_loading_says_what_is_wrong(tmp_path):
    cascade, _ = built(Thresholds(0, 0, 0))
    cascade.save(tmp_path / "a", ARCHITECTURE)
    with pytest.raises(AsvadvError, match="cannot be loaded"):
        cascade.save(tmp_path / "a", ARCHITECTURE.replace("dims: 8", "dims: 4"))
    assert Cascade.load(tmp_path / "a").thresholds == cascade.thresholds
    with pytest.raises(AsvadvError, match="holds other files"):
        cascade.save(tmp_path, ARCHITECTURE)
    with pytest.raises(AsvadvError, match=r"holds no cascade.json; these do: .*/a$"):
        Cascade.load(tmp_path)
    (tmp_path / "a/cascade.json").write_text('{"format": 1}')
    with pytest.raises(AsvadvError, match="is damaged"):
        Cascade.load(tmp_path / "a")
