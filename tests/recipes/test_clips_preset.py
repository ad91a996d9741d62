"""BTAS on a plain folder of clips, where only the lips can tell a swapped sound."""

import json

import numpy as np
import pytest
import torch

from asvadv import AsvadvError
from asvadv.corpora import SYNTHETIC_MARK
from asvadv.corpora.talking_faces import make_faces, mouth_openings
from asvadv.corpora.transcripts import difference
from asvadv.corpora.voices import make_voices
from asvadv.data import DataDir, read_audio
from asvadv.data.excerpts import Clips
from asvadv.data.video import write_video
from asvadv.models.recognizers import TransformersRecognizer

SETTINGS = (
    "--data {seconds: 0.8, vocoder: {iterations: 2}} --seconds 0.72 --crop_size 16 --runs 1 "
    "--mouth_cnn {channels: [8, 8], dims: 8} --epochs 3 --examples_per_epoch 320 --lr 0.01 "
    "--timing {utterances: 2, repeats: 1} --ensemble.steps 4 --eps [0.0002] "
    "--attack_spoofs {max_spoofs: 4, fpr: 0.1}"
)


@pytest.fixture(scope="module")
def clips(run_sh, tmp_path_factory):
    root, random = tmp_path_factory.mktemp("clips") / "my clips", np.random.default_rng(0)
    [voice], [face] = make_voices(2, random)[:1], make_faces(1, random)
    for number in range(80):
        pause = np.zeros(round(random.uniform(0.15, 0.3) * 16000), dtype=np.float32)
        sound = np.concatenate([pause, voice.speak(0.9, random)])
        write_video(
            root / f"{number}.mp4", face.film(mouth_openings(sound), random).frames, 25, sound
        )
    (root / "cut.mp4").write_bytes((root / "0.mp4").read_bytes()[:500])
    (root / SYNTHETIC_MARK).touch()
    exp = root.parent / "exp"
    options = "--preset", "clips", "--data-root", root, "--systems", "lstm lstm_fusion"
    output = run_sh("BTAS")(*options, "--exp-dir", exp, "--hparams", SETTINGS)
    return exp, output, json.loads((exp / "results.json").read_text())["rows"]


def value(rows, system, metric, **more):
    wanted = {"system": system, "metric": metric, **more}
    [found] = [row for row in rows if wanted.items() <= row.items()]
    return found["value"]


def test_only_the_fusion_system_tells_a_swapped_sound(clips):
    assert value(clips[2], "lstm", "eer_pct", condition="swapped") == pytest.approx(50, abs=7)
    assert value(clips[2], "lstm_fusion", "eer_pct", condition="swapped") <= 20
    assert value(clips[2], "lstm", "eer_pct", condition="vocoded") <= 20


def test_the_attention_follows_a_delay(clips):
    delays = [-2, -1, 0, 1, 2]
    assert [value(clips[2], "lstm_fusion", "attended_frame", delay=n) for n in delays] == delays


def test_no_clip_is_in_two_sets_and_a_swap_keeps_its_picture(clips):
    exp, output, _ = clips
    sets = [Clips.read(exp / "mouths", part) for part in ("train", "dev", "test")]
    sounds = [{each.audio for each in own.data} for own in sets]
    pictures = [{own.crops.spans[each.id].file for each in own.data} for own in sets]
    assert all(sum(map(len, own)) == len(set().union(*own)) for own in (sounds, pictures))
    data, spans = sets[2].data, sets[2].crops.spans
    swap = next(each for each in data if "-swapped-" in each.id)
    picture, sound = swap.id.split("-swapped-")
    assert spans[swap.id] == spans[picture] != spans[sound] and swap.audio == data[sound].audio
    in_video = DataDir.read(exp / "data/aligned").load_audio(picture)
    np.testing.assert_allclose(in_video, data.load_audio(picture), atol=1e-4)
    assert "my_clips-cut" in (exp / "data/left_out.txt").read_text()
    assert "SYNTHETIC" in output and "clips were held out and not speakers" in output


def test_squeezing_only_refuses_more_and_the_adaptive_attack_passes_more(clips):
    for system in "lstm", "lstm_fusion":
        bare, guarded, adaptive = (
            value(clips[2], system, "bypass_pct", defense=defense, attack=attack)
            for defense, attack in [
                ("none", "mifgsm10"),
                ("squeezing_frr0.1", "mifgsm10"),
                ("squeezing_frr0.1", "worst_case"),
            ]
        )
        assert bare >= 50 and min(bare, adaptive) >= guarded


def test_a_real_recogniser_hears_real_speech(real_data):

    try:
        recognizer = TransformersRecognizer("facebook/wav2vec2-base-960h")
    except AsvadvError as error:
        pytest.skip(f"the recogniser cannot be downloaded: {error}")
    sound = read_audio(real_data / "GRID-s1/bbas2p.mp4")
    heard = recognizer.transcribe(torch.from_numpy(sound))
    assert difference(heard, "bin blue at s two please") < 0.7 < difference(heard, "set white now")
