import copy
import runpy
import sys

import pytest
import speechbrain as sb
import torch
import torch.nn.functional as F
from hyperpyyaml import load_hyperpyyaml
from speechbrain.dataio.batch import PaddedBatch
from speechbrain.processing.features import InputNormalization
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv import AsvadvError
from asvadv.attacks import FGSM, PGD
from asvadv.brains import AdversarialBrain, AtomicCheckpointer

RUN = {"device": "cpu", "noprogressbar": True, "max_grad_norm": float("inf")}


class Stock(AdversarialBrain):
    """Shaped like SpeechBrain's speaker recipe: a tuple of outputs, and augmented copies."""

    copies = 1

    def compute_forward(self, batch, stage):
        wavs, lens = batch.sig
        if stage == sb.Stage.TRAIN:
            wavs, lens = wavs.repeat(self.copies, 1), lens.repeat(self.copies)
        return self.modules.model(wavs)[:, None], lens

    def compute_objectives(self, predictions, batch, stage):
        labels = batch.spk_id_encoded.data[:, 0]
        assert len(batch) == len(batch.id) == len(labels)
        copies = self.copies if stage == sb.Stage.TRAIN else 1
        return F.cross_entropy(predictions[0][:, 0], labels.repeat(copies))


def batches(wavs, labels):
    pairs = enumerate(zip(wavs, labels, strict=True))
    items = [{"id": str(n), "sig": x, "spk_id_encoded": y[None]} for n, (x, y) in pairs]
    return torch.utils.data.DataLoader(items, len(items), collate_fn=PaddedBatch)


def make(model, hparams, kind=Stock, checkpointer=None, **run):
    return kind(
        {"model": model}, lambda p: torch.optim.SGD(p, 1.0), hparams, RUN | run, checkpointer
    )


@pytest.fixture
def data():
    return batches(torch.randn(6, 10), torch.arange(6) % 3)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("weights", [(1, 1), (0.3, 2), (0, 1.5)])
def test_a_step_is_algorithm_1_with_settings_from_yaml(weights, copies):
    hparams = load_hyperpyyaml(f"""
        adversary: !new:asvadv.attacks.FGSM {{eps: 0.1}}
        clean_weight: {weights[0]}
        adversarial_weight: {weights[1]}
    """)
    model = nn.Sequential(nn.Linear(10, 5), nn.BatchNorm1d(5), nn.Linear(5, 3))
    twin, wavs, labels = copy.deepcopy(model), torch.randn(6, 10), torch.arange(6) % 3
    brain = make(model, hparams)
    brain.copies = copies
    brain.fit([1], batches(wavs, labels))

    [slope] = torch.autograd.grad(F.cross_entropy(twin.eval()(wavs.requires_grad_()), labels), wavs)
    attacked = wavs + 0.1 * slope.sign()
    logits = twin.train()(torch.cat([wavs, attacked]) if weights[0] else attacked)
    losses = F.cross_entropy(logits[:6], labels), F.cross_entropy(logits[-6:], labels)
    (weights[0] * losses[0] + weights[1] * losses[1]).backward()
    for ours, theirs in zip(model.parameters(), twin.parameters(), strict=True):
        torch.testing.assert_close(ours, theirs - theirs.grad)
    assert model[1].num_batches_tracked == 1


def test_adversarial_training_gives_up_a_feature_that_the_attacker_controls():
    labels = torch.arange(200) % 2
    signs = 2.0 * labels[:, None] - 1
    wavs = torch.cat([signs + 0.5 * torch.randn(200, 1), 0.1 * signs.repeat(1, 300)], dim=1)
    survived = []
    for adversary in (None, PGD(0.2, 3)):
        model = nn.Linear(301, 2)
        hparams = {"adversary": adversary}
        Stock({"model": model}, lambda p: torch.optim.SGD(p, 0.05), hparams, RUN).fit(
            range(150), batches(wavs, labels)
        )
        survived.append(1 - FGSM(0.2).run(model, wavs, labels).fooled.float().mean())
    assert survived[0] < 0.1 and survived[1] > 0.7


@pytest.mark.filterwarnings("ignore:training ended within")
def test_clean_epochs_come_first_also_after_resuming(tmp_path, data):
    attacked = []

    def train(limit):
        counter = EpochCounter(limit)
        checkpointer = AtomicCheckpointer(tmp_path, {"counter": counter})

        def adversary(model, inputs, labels, lengths):
            attacked.append(counter.current)
            return inputs

        hparams = {"adversary": adversary, "clean_epochs": 2}
        make(nn.Linear(10, 3), hparams, checkpointer=checkpointer).fit(counter, data)
        checkpointer.save_checkpoint()

    train(1)
    train(4)
    assert attacked == [3, 4]


def test_under_mixed_precision_the_attack_runs_in_full_precision(data):
    model, seen = nn.Linear(10, 3), set()
    model.register_forward_hook(lambda module, _, out: seen.add((module.training, out.dtype)))
    make(model, {"adversary": PGD(0.1, 2)}, precision="bf16").fit([1], data)
    assert seen == {(False, torch.float32), (True, torch.bfloat16)}


def test_a_normaliser_in_the_hparams_sees_training_batches_only():
    class Normalised(AdversarialBrain):
        def compute_forward(self, batch, stage):
            return self.modules.model(self.hparams.norm(batch["audio"]) + batch["video"]).mean(1)

        def compute_objectives(self, logits, batch, stage):
            return F.cross_entropy(logits, batch["label"])

    norm = InputNormalization()
    hparams = {"norm": norm, "adversary": PGD({"audio": 0.1, "video": 0.5}, 3)}
    hparams |= {"attack_input": ["audio", "video"], "attack_label": "label"}
    items = [
        {"audio": torch.randn(5, 2), "video": torch.zeros(5, 2), "label": n % 2} for n in range(4)
    ]
    brain, loader = (
        make(nn.Linear(2, 2), hparams, Normalised),
        torch.utils.data.DataLoader(items, 4),
    )
    brain.fit([1, 2], loader)
    assert norm.count == 4 * 5 + 8 * 5  # the first batch is clean, since it makes the statistics
    assert brain.perturb(next(iter(loader)))["video"].abs().max() == 0.5


def test_evaluation_refuses_a_model_with_no_checkpoint(tmp_path, data):
    model = nn.Linear(10, 3)
    with pytest.raises(AsvadvError, match="no checkpoint"):
        make(model, {}).evaluate(data)
    brain = make(model, {}, checkpointer=AtomicCheckpointer(tmp_path, {"model": model}))
    with pytest.raises(AsvadvError, match="no checkpoint"):
        brain.evaluate(data)
    brain.checkpointer.save_checkpoint({"error": 1})
    with pytest.raises(AsvadvError, match="no checkpoint with 'eror'"):
        brain.evaluate(data, min_key="eror")
    clean = brain.evaluate(data, min_key="error")
    assert brain.evaluate(data, attack=FGSM(0.1)) > clean == brain.evaluate(data)


def test_a_fit_batch_that_bypasses_the_adversary_is_refused(data):
    class Own(Stock):
        def fit_batch(self, batch):
            return sb.Brain.fit_batch(self, batch)

    with pytest.raises(AsvadvError, match="never used the adversary"):
        make(nn.Linear(10, 3), {"adversary": FGSM(0.1)}, Own).fit([1], data)


@pytest.mark.parametrize(
    ("hparams", "run", "cause"),
    [
        ({"attack_input": "sigs"}, {}, "did you mean 'sig'"),
        ({"clean_weight": -1}, {}, "neither may be negative"),
        ({}, {"max_grad_norm": -1}, "reverse every gradient"),
    ],
)
def test_bad_settings_are_refused(data, hparams, run, cause):
    with pytest.raises(AsvadvError, match=cause):
        make(nn.Linear(10, 3), {"adversary": FGSM(0.1), **hparams}, **run).fit([1], data)


def test_the_x_vector_example_is_short_and_trains_adversarially(
    repo, data_dir, monkeypatch, capsys
):
    script = repo / "docs/examples/xvector.py"
    assert len(script.read_text().splitlines()) < 40
    monkeypatch.setattr(sys, "argv", [str(script), str(data_dir), str(data_dir)])
    brain = runpy.run_path(str(script))["brain"]
    clean, attacked = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert attacked > clean
    # The clean epoch saw the 6 utterances, and two more saw them with their adversarial twins.
    assert brain.modules.norm.count == (6 + 12 + 12) / 6 * sum([51, 76, 61] * 2)


@pytest.mark.parametrize(
    ("hparams", "cause"),
    [
        ({"adversery": FGSM(0.1)}, "have 'adversery'"),
        ({"adversary": FGSM(0.1), "clean_epochs": 2}, "within clean_epochs"),
    ],
)
def test_training_that_is_clean_by_mistake_is_reported(data, hparams, cause):
    with pytest.warns(UserWarning, match=cause):
        make(nn.Linear(10, 3), hparams).fit([1, 2], data)
