"""The VoxCeleb1 and BTAS recipes, from their own ``run.sh`` and far below ``mini``."""

import pytest

ENSEMBLE = "--ensemble {steps: 1, restarts: 0, rivals: 1, queries: 1, draws: 1}"
VOXCELEB = """--corpus {speakers: 10, utterances: 3, seconds: 0.4} --trials_per_utterance 2
--epochs 1 --crops_per_epoch 8 --crop_seconds 0.3 --batch_size 4
--eps_lsb [20] --bim.steps 1 --max_attacked_trials 2 --gl_iterations 1 --rates [0.25]
--vocoder_epochs 2 --train_vocoder {steps_per_epoch: 1, stft_only_epochs: 1}
--train_vocoder.grad_accumulation_factor 2 --train_vocoder.vocoder.generator_params.layers 1
--evade {max_trials: 2, fpr: 0.25, aware: {steps: 1, step_size: 0.001}}
--pairs {sets: 1, set_size: 2} --attack_av {eps: [0.025], modalities: [both]}
--attack_av.attacks {fgsm: null, pgd20: null, mifgsm10: null, mifgsm10_decay1: null}
--attack_av.attacks {pgd10: {steps: 1}, apgd10: {steps: 1}}"""
BTAS = """--corpus {speakers: 2, sentences: 3, transcribed: 16} --recognizer_epochs 1
--recognizer {batch_size: 4, grad_accumulation_factor: 2}
--runs 1 --epochs 1 --examples_per_epoch 8 --batch_size 4
--score.inspected 2 --timing {utterances: 2, repeats: 1} --eps [0.025] --mifgsm.steps 1
--squeeze {modalities: [both], transfers: [[mv, opv]], seen: [mv], seen_attack: {steps: 1}}
--cascades.verifiers [opv] --attack_spoofs {fpr: 0.5, max_spoofs: 1, aware: {steps: 1}}
--score.delays [1] --seconds 0.32
--systems.lstm_fusion {lstm_fusion: {synchrony_dims: 4}, ensemble: null}
--max_genuine 2 --false_rejections [0.5] --joint.max_set_size 1"""


@pytest.fixture(scope="module")
def voxceleb(run_recipe, tmp_path_factory):
    pytest.importorskip("cv2")
    exp = tmp_path_factory.mktemp("voxceleb")
    chosen = "--detectors", "gl_mel vocoder", "--av-systems", "opv mv"
    return exp, *run_recipe("VoxCeleb1", exp, *chosen, "--hparams", f"{ENSEMBLE} {VOXCELEB}")


def test_voxceleb1(voxceleb):
    _, on_gpu, rows = voxceleb
    assert on_gpu >= {"train", "score", "attack", "train_vocoder", "detect", "evade"}
    assert on_gpu >= {"score_av", "attack_av"}
    assert {"standard", "opv", "mv"} <= {row["system"] for row in rows}


def test_btas(run_recipe, voxceleb, tmp_path):
    pytest.importorskip("silero_vad")
    chosen = "--systems", "lcnn_fusion lstm_fusion", "--verifiers-dir", voxceleb[0]
    chosen += "--attack-spoofs", "true"
    on_gpu, rows = run_recipe("BTAS", tmp_path, *chosen, "--hparams", f"{ENSEMBLE} {BTAS}")
    assert on_gpu >= {"recognizer", "transcripts", "train", "score", "timing", "squeeze", "joint"}
    assert "attack_spoofs" in on_gpu
    assert {"lcnn_fusion", "lstm_fusion"} <= {row["system"] for row in rows}
