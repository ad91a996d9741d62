"""The recipes' data steps on a user's own data."""

import json

import numpy as np
import pytest
import soundfile

from asvadv import AsvadvError
from asvadv.data import DataDir
from asvadv.experiment.job import Options
from asvadv.experiment.runner import Experiment
from asvadv.experiment.settings import Settings


def record(folder, count, seed=0):
    """Six speakers in turn; every other round of them is spoofed."""
    folder.mkdir(parents=True)
    for number, sound in enumerate(np.random.default_rng(seed).uniform(-0.3, 0.3, (count, 16000))):
        soundfile.write(folder / f"{number}.wav", sound, 16000)
    rows = [
        (f"{n}.wav", f"Voice {n % 6}", ["bona-fide", "spoof"][n // 6 % 2]) for n in range(count)
    ]
    (folder / "meta.csv").write_text("file,speaker,label\n" + "\n".join(map(",".join, rows)))
    return folder


@pytest.fixture
def prepare(repo, tmp_path, capsys):
    def run(recipe, root, flags=""):
        settings = Settings(repo / "recipes" / recipe / "hparams", "mini", flags)
        Experiment(settings, Options(tmp_path / "exp", data_root=root)).run("data")
        folders = (path.parent for path in (tmp_path / "exp/data").glob("*/wav.scp"))
        return {path.name: DataDir.read(path) for path in folders}, capsys.readouterr().out

    return run


@pytest.fixture
def nemo(tmp_path):
    record(tmp_path / "audio", 24)
    rows = (
        {"audio_filepath": f"audio/{n}.wav", "offset": 0.5, "duration": 0.5, "label": f"s{n % 6}"}
        for n in range(24)
    )
    (tmp_path / "all.json").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return tmp_path / "all.json"


def test_a_manifest_is_split_and_watched(prepare, nemo):
    sets, _ = prepare("LibriSpeech", nemo, "--max_speakers null")
    assert sets["train"].speakers == sets["test"].speakers == [f"s{n}" for n in range(6)]
    assert "already done" in prepare("LibriSpeech", nemo, "--max_speakers null")[1]
    nemo.write_text(nemo.read_text().replace("s5", "s6"))
    assert "s6" in prepare("LibriSpeech", nemo, "--max_speakers null")[0]["test"].speakers


def test_listed_trials_of_a_manifests_segments_are_cut_from_their_start(prepare, nemo, tmp_path):
    (tmp_path / "list").write_text("1 audio/0.wav audio/6.wav\n0 audio/0.wav audio/1.wav\n")
    sets, _ = prepare("VoxCeleb1", nemo, f"--trial_list {tmp_path}/list --max_test_seconds 0.25")
    assert sets["test"].trials == [("0", "6", True), ("0", "1", False)]
    assert {(u.start, u.end) for u in sets["test"]} == {(0.5, 0.75)}


def test_the_sides_of_calls_stay_apart(prepare, tmp_path):
    sound = np.random.default_rng(0).uniform(-0.3, 0.3, (32000, 2)).astype(np.float32)
    soundfile.write(tmp_path / "call.wav", sound, 16000, subtype="FLOAT")
    rows = (f"call.wav,{side},{side},{start},1\n" for side in "AB" for start in (0, 1))
    (tmp_path / "m.csv").write_text("wav,speaker,channel,offset,duration\n" + "".join(rows))
    test = prepare("LibriSpeech", tmp_path / "m.csv")[0]["test"]
    assert np.array_equal([test.load_audio(u.id) for u in test], sound[16000:].T)


def test_commands_run_once_and_only_if_allowed(prepare, tmp_path):
    folder = record(tmp_path / "audio", 8)
    rows = (f"u{n},cat {folder}/{n}.wav |,s{n % 2}\n" for n in range(8))
    (tmp_path / "m.csv").write_text("ID,wav,spk_id\n" + "".join(rows))
    with pytest.raises(AsvadvError, match="--allow-pipes true"):
        prepare("LibriSpeech", tmp_path / "m.csv")
    train = prepare("LibriSpeech", tmp_path / "m.csv", "--data.allow_pipes true")[0]["train"]
    assert np.array_equal(train.load_audio("u0"), soundfile.read(folder / "0.wav")[0])


@pytest.mark.parametrize("recipe, count", [("ASVspoof2019", 2), ("BTAS", 3)])
def test_one_labelled_corpus_is_split_by_speaker(prepare, tmp_path, recipe, count):
    folder = record(tmp_path / "wild", 24)
    for root, flags in (folder, f"--data.protocol {folder}/meta.csv"), (folder / "meta.csv", ""):
        sets = prepare(recipe, root, flags)[0]
        sets.pop("genuine", None)
        speakers = sorted(name for data in sets.values() for name in data.speakers)
        assert len(sets) == count and speakers == [f"Voice_{n}" for n in range(6)]


def test_training_data_is_never_tested_and_missing_audio_stops_the_job(prepare, tmp_path):
    folder = record(tmp_path / "wild", 24)
    flags = f"--data.protocol {folder}/meta.csv --data.train_protocol {folder}/meta.csv"
    with pytest.raises(AsvadvError, match="are in the training set too"):
        prepare("ASVspoof2019", folder, flags)
    (folder / "3.wav").unlink()
    with pytest.raises(AsvadvError, match=r"3\.wav.*--allow_missing"):
        prepare("ASVspoof2019", folder, flags)


def test_run_sh_hands_over_two_corpora_with_equal_names(run_sh, tmp_path):
    train, test = record(tmp_path / "a", 12), record(tmp_path / """it's "b" --c \\ #é""", 18, 1)
    run_sh("ASVspoof2019")(
        *("--exp-dir", tmp_path / "exp", "--stop-stage", "1"),
        *("--data-root", train, "--train-protocol", train / "meta.csv"),
        *("--test-root", test, "--protocol", test / "meta.csv"),
    )
    for name, folder, count in ("train", train, 12), ("test", test, 18):
        paths = {u.audio for u in DataDir.read(tmp_path / "exp/data" / name)}
        assert paths == {f"{folder}/{n}.wav" for n in range(count)}
