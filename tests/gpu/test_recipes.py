"""The LibriSpeech and ASVspoof2019 recipes, from their own ``run.sh`` and far below ``mini``."""

ENSEMBLE = "--ensemble {steps: 2, restarts: 0, rivals: 1, queries: 2, draws: 1}"
LIBRISPEECH = f"""{ENSEMBLE} --corpus {{speakers: 3, utterances: 5, seconds: 0.4}}
--epochs 2 --clean_epochs 1 --crops_per_epoch 8 --crop_seconds 0.3 --batch_size 4 --train_steps 1
--train.grad_accumulation_factor 2 --white_box.steps [2] --save_audio true --sweep_steps 2
--budget_sweep.budgets [0.002] --iteration_sweep.steps [1, 2] --ablation.steps [1]
--transfer.steps [1] --examples.steps 1"""
ASVSPOOF = f"""{ENSEMBLE} --corpus.utterances 4 --clean_epochs 1 --adversarial_epochs 2
--ramp_epochs 1 --examples_per_epoch 8 --batch_size 4 --algorithm1.steps 2 --stronger.steps 1
--wave.steps 1 --filters.mean null --filters.gaussian null --save_audio true"""


def test_librispeech(run_recipe, tmp_path):
    chosen = "--systems", "standard hat10"
    on_gpu, rows = run_recipe("LibriSpeech", tmp_path, *chosen, "--hparams", LIBRISPEECH)
    sweeps = {"budget_sweep", "iteration_sweep"}
    assert on_gpu >= {"train", "white_box", *sweeps, "transfer", "masking", "examples", "audit"}
    assert {row["system"] for row in rows} == {"standard", "hat10"}


def test_asvspoof2019(run_recipe, tmp_path):
    chosen = "--systems", "pgd10_at vgg_standard"
    on_gpu, rows = run_recipe("ASVspoof2019", tmp_path, *chosen, "--hparams", ASVSPOOF)
    assert on_gpu >= {"train", "feature_attacks", "waveform_attacks", "examples", "budget_sweep"}
    assert {row["defense"] for row in rows} == {"none", "median"}
