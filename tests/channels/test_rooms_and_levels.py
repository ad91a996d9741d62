import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

from asvadv.channels import Channel
from asvadv.channels.held_out import unseen_conditions
from asvadv.data import write_audio
from asvadv.errors import AsvadvError


def response(seed, samples=2000):
    tail = np.random.default_rng(seed).uniform(-0.1, 0.1, samples) * np.exp(
        -np.arange(samples) / 300
    )
    return np.r_[1, tail].astype(np.float32)


def test_a_room_is_a_convolution_at_unit_energy_from_the_direct_sound(tmp_path, speech, wavs):
    late = np.r_[np.zeros(500), 0.3 * response(0)]
    soundfile.write(tmp_path / "r.wav", np.stack([late, -late], 1), 16000, "FLOAT")
    channel = Channel(f"room={tmp_path / 'r.wav'}")
    expected = signal.convolve(speech, response(0) / np.linalg.norm(response(0)))[: len(speech)]
    assert channel(wavs)[0].numpy() == pytest.approx(expected, abs=1e-5)
    assert "knows the very room" in channel.warnings[0]


@pytest.mark.parametrize("simulated", [False, True])
def test_verdicts_have_rooms_that_no_attack_sees(tmp_path, simulated):
    for number in range(6):
        write_audio(tmp_path / f"{number}.wav", response(number))
    channel = Channel("room" if simulated else f"room={tmp_path}")
    clicks = torch.eye(1, 64).expand(1500, -1)
    seen = channel(clicks)
    with unseen_conditions():
        unseen = channel(clicks)
    seen, unseen = ({tuple(row) for row in each.tolist()} for each in (seen, unseen))
    assert (len(seen), len(unseen)) == ((64, 32) if simulated else (4, 2)) and not seen & unseen


def test_simulated_rooms_ring_about_as_long_as_sabine_says():
    energy = Channel("room")(torch.eye(1, 8000).expand(64, -1)).square().mean(0)
    decay_db = 10 * energy.flip(0).cumsum(0).flip(0).log10()
    rt60 = 4 * int((decay_db > -20).sum() - (decay_db > -5).sum()) / 16000
    assert rt60 == pytest.approx(0.161 * 60 / (94 * 0.2), rel=0.35)


def test_an_unusable_response_is_refused_by_name(tmp_path, speech):
    write_audio(tmp_path / "silent/bad.wav", np.zeros(800, np.float32))
    write_audio(tmp_path / "die away/bad.wav", np.tile(speech, 3))
    soundfile.write(
        (tmp_path / "NaN").mkdir() or tmp_path / "NaN/bad.wav", [np.nan], 16000, "FLOAT"
    )
    (tmp_path / "bad.wav").mkdir()
    (tmp_path / "bad.wav/bad.wav").write_text("no audio")
    for cause in "silent", "die away", "NaN", "bad.wav":
        write_audio(tmp_path / cause / "good.wav", response(0))
        with pytest.raises(AsvadvError, match=r"bad\.wav") as refusal:
            Channel(f"room={tmp_path / cause}")
        assert cause in str(refusal.value).rpartition("/")[2]
    (tmp_path / "empty").mkdir()
    for name, cause in ("empty", "no audio files"), ("gone", "no such"):
        with pytest.raises(AsvadvError, match=cause):
            Channel(f"room={tmp_path / name}")


def test_noise_has_its_snr_and_spares_padding(wavs):
    padded = torch.nn.functional.pad(wavs, (0, 9000)).expand(50, -1)
    for name, low, high in ("noise=20", 20, 20), ("noise=10:30", 10, 30):
        noise = Channel(name)(padded) - padded
        snr = 20 * (wavs.norm() / noise.norm(dim=1)).log10()
        assert [snr.min(), snr.max()] == pytest.approx([low, high], abs=0.01 + (high - low) / 8)
        assert not noise[:, -9000:].any()


def test_gain_scales_and_clips_and_a_chain_goes_in_turn():
    wavs = torch.tensor([[0.01, -0.5]])
    assert Channel(["gain=20", "gain=-20"])(wavs)[0].tolist() == pytest.approx([0.01, -0.1])
    assert Channel("gain=1").distorts and not Channel("pcm16").distorts
