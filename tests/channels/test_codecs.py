import io
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

from asvadv.channels import Channel
from asvadv.data.audio import LSB
from asvadv.errors import AsvadvError

# What FFmpeg's command calls each, and its kind of file.
CODECS = {
    "opus=24": ("-c:a libopus -b:a 24k", "ogg"),
    "mp3=48": ("-c:a libmp3lame -b:a 48k", "mp3"),
    "aac=48": ("-c:a aac -b:a 48k", "m4a"),
    "g711": ("-ar 8000 -c:a pcm_mulaw", "wav"),
    "g711=alaw": ("-ar 8000 -c:a pcm_alaw", "wav"),
}


def snr_db(reference, other):
    return 10 * np.log10(np.square(reference).sum() / (np.square(other - reference).sum() + 1e-20))


def codec_of(name):
    return Channel(name)[0].transform.transform


@pytest.mark.parametrize("name", CODECS)
def test_a_codec_changes_the_audio_and_does_not_delay_it(name, wavs):
    heard = Channel(name)(torch.cat([wavs, 0 * wavs]))
    assert signal.correlate(heard[0], wavs[0]).argmax() == wavs.shape[1] - 1
    assert 8 < snr_db(wavs[0].numpy(), heard[0].numpy()) < 45 and heard[1].abs().max() < 1e-3
    assert Channel(name)(wavs[:, :7]).shape == (1, 7)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the command ffmpeg")
@pytest.mark.parametrize("name", CODECS)
def test_a_codec_gives_what_the_command_ffmpeg_gives(name, speech, wavs, tmp_path):
    """Two builds of a lossy encoder differ, so it is enough to be as near as the clean audio."""
    options, kind = CODECS[name]
    soundfile.write(tmp_path / "in.wav", speech, 16000, "PCM_16")
    for command in (
        f"in.wav {options} coded.{kind}",
        f"coded.{kind} -ar 16000 -c:a pcm_f32le out.wav",
    ):
        subprocess.run(f"ffmpeg -v error -i {command}".split(), cwd=tmp_path, check=True)
    theirs = soundfile.read(tmp_path / "out.wav")[0][: len(speech)]
    least = 50 if "g711" in name else snr_db(theirs, speech) - 3
    assert snr_db(theirs, Channel(name)(wavs)[0].numpy()) > least


@pytest.mark.parametrize("name", ["opus=16", "opus=10", "mp3=32"])
def test_another_decoder_hears_the_same_at_that_bit_rate(name, speech):
    speech = np.tile(speech, 4)
    file = codec_of(name).encoded(speech)
    theirs, rate = soundfile.read(io.BytesIO(file))
    theirs = signal.resample_poly(theirs, 16000, rate)[: len(speech)]
    ours = Channel(name)(torch.from_numpy(speech)[None])[0].numpy()
    assert snr_db(theirs, ours) > snr_db(speech, ours) + 3
    assert 8 * len(file) / 4000 == pytest.approx(int(name.partition("=")[2]), rel=0.35)


def test_g711_has_the_mu_laws_steps_and_a_band_of_4_khz():
    levels = torch.tensor([0.003, 0.03, 0.3, -0.7])
    found = Channel("g711")(levels[:, None].expand(4, 4096))[:, 2000]
    magnitude = (levels.abs() / LSB).round() + 132
    step = 2 ** (magnitude.log2().floor() - 4)
    assert found == pytest.approx(
        levels.sign() * ((magnitude // step + 0.5) * step - 132) * LSB, abs=LSB
    )
    for hertz, kept in (1000, 1), (6000, 0):
        tone = 0.1 * torch.sin(torch.arange(8000) * 2 * torch.pi * hertz / 16000)[None]
        heard = Channel("g711")(tone.requires_grad_())
        [gradient] = torch.autograd.grad(heard, tone, tone)
        for each in heard.detach(), gradient:
            assert float(each.norm() / tone.detach().norm()) == pytest.approx(kept, abs=0.03)


def test_a_16_bit_copy_has_the_same_result_and_the_gradient_is_the_identitys(wavs):
    channel = Channel("opus")
    heard = channel(wavs.requires_grad_())
    assert torch.equal(heard, channel(LSB * (wavs / LSB).round()))
    assert (torch.autograd.grad(heard.sum(), wavs)[0] == 1).all()


BAD = "opus=16000 opus=1 opus= opus=16k mp3=33 aac=200 g711=8 noise=loud noise=30:15 noise=nan"


@pytest.mark.parametrize("name", [*BAD.split(), "gain=1:", "gain=inf", "room="])
def test_a_bad_setting_is_refused_by_name(name):
    with pytest.raises(AsvadvError, match=f"^{name}: "):
        Channel(name)
