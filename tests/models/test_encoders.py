import pytest
import torch
import torchaudio
from speechbrain.inference.classifiers import EncoderClassifier

from asvadv.attacks import BIM, FGSM, MIFGSM, PGD, TrialScore
from asvadv.features import LogMel
from asvadv.models import ShonCNN, SpeakerResNet, SpeechBrainEncoder, Verifier, XVector

ENCODERS = [
    lambda: SpeakerResNet(channels=[4, 4, 8, 8], blocks=[1, 1, 1, 1], dims=8),
    lambda: XVector(channels=16, pooled_channels=16, dims=8),
    lambda: ShonCNN(normalize="none", channels=16, pooled_channels=16, dims=8),
]


def test_the_front_end_is_torchaudios_away_from_the_edges(wavs):
    mels = torchaudio.transforms.MelSpectrogram(
        16000, 512, 400, 160, n_mels=64, window_fn=torch.hamming_window
    )
    theirs = (mels(32768 * (wavs[:, 1:] - 0.97 * wavs[:, :-1])) + 1e-6).log().mT[:, 3:-3]
    ours = LogMel.for_verification(64)(wavs)[:, 3:-3] / 10 * torch.tensor(10.0).log()
    torch.testing.assert_close(ours - ours.mean(1), theirs - theirs.mean(1), atol=0.02, rtol=0)


@pytest.mark.parametrize("make", ENCODERS)
def test_an_utterance_is_embedded_alike_in_any_batch_and_silence_has_gradients(make, wavs):
    encoder, batch = make().eval(), torch.cat([wavs, wavs, 0 * wavs]).requires_grad_()
    embeddings = encoder(batch, torch.tensor([1.0, 0.5, 1.0]))
    torch.testing.assert_close(embeddings[1:2], encoder(wavs[:, :8000]))
    torch.testing.assert_close(embeddings[0], encoder(batch)[0], atol=1e-4, rtol=1e-4)
    [gradient] = torch.autograd.grad(embeddings.sum(), batch)
    assert gradient.isfinite().all() and not gradient[1, 8000:].any()


@pytest.mark.parametrize("attack", [FGSM, BIM, PGD, MIFGSM])
@pytest.mark.parametrize("targeted", [False, True])
def test_every_attack_flips_both_kinds_of_trial(attack, targeted):
    verifier, enrolment = Verifier(torch.nn.Identity()), torch.tensor([[1.0, 0.0]])
    tests, is_target = torch.tensor([[0.9, 0.6], [0.6, 0.9]]), torch.tensor([1, 0])
    labels = 1 - is_target if targeted else is_target
    attack = attack(0.3, objective=TrialScore(threshold=0.7), targeted=targeted)
    result = attack.run(lambda wavs: verifier(wavs, enrolment), tests, labels)
    assert result.fooled.all() and not result.already_fooled.any()
    assert (verifier(result.adversarial, enrolment) > 0.7).tolist() == [False, True]


def test_a_pretrained_speechbrain_encoder_embeds_as_speechbrain_does(speechbrain_folder, wavs):
    theirs = EncoderClassifier.from_hparams(str(speechbrain_folder), run_opts={"device": "cpu"})
    ours = SpeechBrainEncoder.load(str(speechbrain_folder))(wavs.requires_grad_())
    torch.testing.assert_close(ours, theirs.encode_batch(wavs)[:, 0])
    assert torch.autograd.grad(ours.sum(), wavs)[0].any()
