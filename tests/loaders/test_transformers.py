"""Tiny random models of transformers, against the library's own pipeline."""

import json
import sys

import pytest
import torch

from asvadv import AsvadvError, load_model
from asvadv.loaders.base import load

transformers = pytest.importorskip("transformers")

ENCODER = {
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 8,
}
ENCODER |= {"initializer_range": 0.3}
WAVEFORM = {"conv_dim": (4, 4), "conv_stride": (10, 16), "conv_kernel": (10, 16), "conv_bias": True}
WAVEFORM |= {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2, **ENCODER}
WAVEFORM |= {"feat_extract_norm": "layer", "tdnn_dim": [4] * 5, "xvector_output_dim": 6}
WHISPER = {"d_model": 8, "encoder_layers": 1, "encoder_attention_heads": 2, "encoder_ffn_dim": 8}
WHISPER |= {"max_source_positions": 100, "init_std": 0.3}
KINDS = {
    "Wav2Vec2ForSequenceClassification": (WAVEFORM, "Wav2Vec2"),
    "WavLMForXVector": (WAVEFORM, "Wav2Vec2"),
    "Wav2Vec2ForCTC": (WAVEFORM, "Wav2Vec2"),
    "ASTForAudioClassification": ({**ENCODER, "max_length": 120, "num_mel_bins": 32}, "AST"),
    "WhisperForAudioClassification": (WHISPER, "Whisper"),
}
CLASSIFIER = "Wav2Vec2ForSequenceClassification"


@pytest.fixture
def saved(tmp_path):
    def save(kind=CLASSIFIER, labels=("spoof", "bonafide"), **extractor):
        network, (sizes, features) = getattr(transformers, kind), KINDS[kind]
        network(network.config_class(**sizes, id2label=dict(enumerate(labels)))).save_pretrained(
            tmp_path
        )
        getattr(transformers, f"{features}FeatureExtractor")(**extractor).save_pretrained(tmp_path)
        return tmp_path

    return save


@pytest.mark.parametrize(
    ("kind", "extractor"),
    [
        (CLASSIFIER, {"do_normalize": True, "return_attention_mask": True}),
        (CLASSIFIER, {"do_normalize": False}),
        (CLASSIFIER, {"sampling_rate": 8000}),
        ("ASTForAudioClassification", {"max_length": 120, "num_mel_bins": 32}),
        ("WhisperForAudioClassification", {"chunk_length": 2}),
    ],
)
def test_a_countermeasure_agrees_with_the_pipeline(saved, wavs, kind, extractor):
    folder = saved(kind, ("Bona-fide", "fake"), **extractor)
    pipeline = transformers.pipeline("audio-classification", str(folder), device="cpu")
    answers = pipeline({"raw": wavs[0].numpy(), "sampling_rate": 16000}, function_to_apply="none")
    logits = {each["label"]: each["score"] for each in answers}
    ours = load_model(f"transformers={folder}")(wavs.requires_grad_())
    assert ours[0].tolist() == pytest.approx(
        [logits["fake"], logits["Bona-fide"]], rel=1e-3, abs=1e-6
    )
    assert torch.autograd.grad(ours[0, 1], wavs)[0].norm() > 0


def test_x_vectors_and_their_speakers(saved, wavs):
    folder = saved("WavLMForXVector", ("cy", "ann", "bob"))
    theirs = transformers.AutoModelForAudioXVector.from_pretrained(folder)
    extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
    theirs.objective.margin = 0
    inputs = extractor(wavs[0].numpy(), sampling_rate=16000, return_tensors="pt")
    expected = theirs(**inputs, labels=torch.tensor([1]))
    padded = torch.nn.functional.pad(wavs, (0, 16000))
    torch.testing.assert_close(load_model(folder)(padded, torch.tensor([0.5])), expected.embeddings)
    loaded = load(folder, "sid")
    assert loaded.classes == ["cy", "ann", "bob"]
    assert -loaded.model(wavs).log_softmax(1)[0, 1].item() == pytest.approx(
        expected.loss.item(), abs=1e-3
    )


def test_unnamed_classes_are_said_to_be_assumed(saved, wavs):
    folder = saved(labels=("LABEL_0", "LABEL_1"))
    assumed, given = load(folder, "cm"), load(folder, "cm", bonafide_class=0)
    assert "LABEL_0, LABEL_1" in assumed.notes[0] and "--bonafide-class" in assumed.notes[0]
    assert torch.equal(given.model(wavs), assumed.model(wavs).flip(1))
    assert (speakers := load(folder, "sid")).classes is None and "--labels" in speakers.notes[0]


def test_refusals(saved, monkeypatch):
    folder = saved("Wav2Vec2ForCTC")
    with pytest.raises(AsvadvError, match="is Wav2Vec2ForCTC, and not a model for audio class"):
        load_model(folder)
    config = json.loads((folder / "config.json").read_text())
    for change, task, cause in [
        ({"architectures": [CLASSIFIER]}, "cm", "its weights lack classifier.bias"),
        ({"architectures": [CLASSIFIER]}, "asv", "for --task cm or sid, not asv"),
        ({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}, "cm", "its own code"),
    ]:
        (folder / "config.json").write_text(json.dumps(config | change))
        with pytest.raises(AsvadvError, match=cause):
            load_model(folder, task)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(AsvadvError, match=r"pip install 'asvadv\[transformers\]'"):
        load_model(folder)
