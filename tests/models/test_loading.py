"""Loading weights, and folders in SpeechBrain's layout."""

from fractions import Fraction

import pytest
import torch
from speechbrain.inference.classifiers import EncoderClassifier
from speechbrain.processing.features import InputNormalization
from torch import nn

from asvadv import AsvadvError
from asvadv.models import SpeechBrainEncoder
from asvadv.models.weights import load_weights


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"weight": torch.ones(3, 2), "bias": torch.ones(1)}, r"size mismatch for weight.*3, 2"),
        ({"weight": torch.ones(1, 2)}, 'Missing key.*"bias"'),
        ({f"module.layer{n}": torch.ones(1) for n in range(500)}, "Unexpected.*module.layer0"),
        ({"weight": Fraction(1, 2)}, r"more than weights.*fractions\.Fraction"),
    ],
)
def test_a_failed_load_shows_its_cause_in_one_short_line(tmp_path, state, cause):
    torch.save(state, tmp_path / "model.ckpt")
    with pytest.raises(AsvadvError, match=cause) as caught:
        load_weights(nn.Linear(2, 1), tmp_path / "model.ckpt")
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 700


def edit(folder, *pairs):
    path = folder / "hyperparams.yaml"
    for old, new in pairs:
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))


def test_a_folder_with_weights_of_another_size_shows_the_cause(speechbrain_folder):
    edit(speechbrain_folder, ("lin_neurons: 8", "lin_neurons: 9"))
    with pytest.raises(AsvadvError, match="size mismatch for fc"):
        SpeechBrainEncoder.load(speechbrain_folder)


@pytest.mark.parametrize("name", ["mean_var_norm", "compute_features", "embedding_model"])
def test_modules_are_found_where_speechbrain_finds_them(speechbrain_folder, wavs, name):
    edit(speechbrain_folder, (f"\n{name}:", "\nmine:"), (f"<{name}>", "<mine>"))
    theirs = EncoderClassifier.from_hparams(speechbrain_folder, run_opts={"device": "cpu"})
    ours = SpeechBrainEncoder.load(speechbrain_folder)
    torch.testing.assert_close(ours(wavs), theirs.encode_batch(wavs)[:, 0])


def test_a_normaliser_of_unknown_use_is_not_dropped(speechbrain_folder):
    edit(speechbrain_folder, ("mean_var_norm", "normalizer"))
    with pytest.raises(AsvadvError, match=r"what 'normalizer' normalises.*as mean_var_norm"):
        SpeechBrainEncoder.load(speechbrain_folder)
    edit(speechbrain_folder, ("  normalizer: !ref", "  mean_var_norm_emb: !ref"))
    assert SpeechBrainEncoder.load(speechbrain_folder).mean_var_norm is None


def test_global_statistics_move_with_the_encoder_and_stay_out_of_its_weights():
    normalizer = InputNormalization()
    normalizer(torch.randn(2, 5, 3))
    encoder = SpeechBrainEncoder(nn.Identity(), nn.Identity(), normalizer)
    nn.Sequential(encoder).to("meta")
    assert normalizer.glob_mean.is_meta and normalizer.glob_std.is_meta
    assert not encoder.state_dict()
