"""Weight averaging, the warm-up of the budget, noise, TRADES, pairing and distillation."""

import copy

import pytest
import speechbrain as sb
import torch
import torch.nn.functional as F
from hyperpyyaml import load_hyperpyyaml
from speechbrain.utils.epoch_loop import EpochCounter
from torch import nn

from asvadv import AsvadvError
from asvadv.attacks import FGSM, PGD, Margin
from asvadv.brains import AdversarialBrain, AtomicCheckpointer
from asvadv.threats import Adversary

RUN = {"device": "cpu", "noprogressbar": True, "max_grad_norm": float("inf")}


class Recording(AdversarialBrain):
    """It saves in the validation stage, as SpeechBrain's recipes do."""

    def __init__(self, model, hparams, checkpointer=None):
        optimizer = lambda weights: torch.optim.SGD(weights, 0.5)  # noqa: E731
        super().__init__({"model": model}, optimizer, hparams, RUN, checkpointer)
        self.seen, self.trained, self.validated = [], [], []

    def compute_forward(self, batch, stage):
        if stage == sb.Stage.TRAIN:
            self.seen.append(batch["sig"])
        return self.modules.model(batch["sig"])

    def compute_objectives(self, logits, batch, stage):
        return F.cross_entropy(logits, batch["spk_id_encoded"])

    def on_fit_batch_end(self, *_):
        self.trained.append(self.modules.model.weight.detach().clone())

    def on_stage_end(self, stage, loss, epoch=None):
        if stage == sb.Stage.VALID:
            self.validated.append(self.modules.model.weight.detach().clone())
            self.checkpointer and self.checkpointer.save_and_keep_only(importance_keys=[])


def loader(batch, count=1):
    return torch.utils.data.DataLoader([batch] * count, None)


@pytest.fixture
def batch():
    return {"sig": torch.randn(6, 10), "spk_id_encoded": torch.arange(6) % 3}


def test_the_average_is_validated_and_kept_and_never_trained_on(batch):
    model = nn.Linear(10, 3)
    plain, brain = Recording(copy.deepcopy(model), {}), Recording(model, {"weight_averaging": 0.3})
    for each in plain, brain:
        each.fit(range(1, 3), loader(batch, 4), loader(batch))
    assert all(map(torch.equal, plain.trained, brain.trained))
    averages = [plain.trained[0]]
    for step, weights in enumerate(plain.trained[1:], 1):
        decay = min(0.3, (1 + step) / (10 + step))
        averages.append(decay * averages[-1] + (1 - decay) * weights)
    assert torch.allclose(torch.stack(brain.validated), torch.stack(averages[3::4]), atol=1e-6)
    assert torch.equal(model.weight, brain.validated[-1])


def test_a_resumed_run_keeps_its_average_and_its_first_teacher(batch, tmp_path):
    def run(folder, epochs):
        torch.manual_seed(0)
        model, counter = nn.Linear(10, 3), EpochCounter(epochs)
        hparams = {"adversary": PGD(0.3, 3), "training_loss": "distillation"}
        saver = AtomicCheckpointer(tmp_path / folder, {"model": model, "counter": counter})
        brain = Recording(model, hparams | {"weight_averaging": 0.9}, saver)
        brain.on_stage_start = lambda stage, epoch: torch.manual_seed(epoch)
        brain.fit(counter, loader(batch, 3), loader(batch))
        return model.weight

    halfway = run("broken", 1)
    assert torch.equal(run("broken", 3), whole := run("whole", 3)) and not torch.equal(
        halfway, whole
    )


def test_the_budget_grows_after_the_clean_epochs_and_only_in_training(batch):
    hparams = {"adversary": FGSM(0.3), "clean_epochs": 1, "ramp_epochs": 2}
    brain = Recording(nn.Linear(10, 3), hparams)
    brain.fit(range(1, 6), loader(batch))
    sizes = [float((seen[-6:] - batch["sig"]).abs().max()) for seen in brain.seen]
    assert sizes == pytest.approx([0, 0.1, 0.2, 0.3, 0.3], abs=1e-5)
    early = Recording(nn.Linear(10, 3), hparams).perturb(batch, FGSM(0.3))
    assert float((early["sig"] - batch["sig"]).abs().max()) == pytest.approx(0.3, abs=1e-5)


def test_noise_reaches_the_adversarial_half_alone():
    batch = {"sig": torch.zeros(4, 5000), "spk_id_encoded": torch.arange(4) % 3}
    brain = Recording(nn.Linear(5000, 3), {"adversary": FGSM(1e-4), "noise_sigma": 0.2})
    brain.fit([1], loader(batch))
    clean, noisy = brain.seen[0].chunk(2)
    assert not clean.any() and float(noisy.std()) == pytest.approx(0.2, rel=0.03)


def divergence(logits, targets):
    logs = logits.log_softmax(1), targets.log_softmax(1)
    return F.kl_div(*logs, reduction="batchmean", log_target=True)


def cosine(found, targets):
    return F.cosine_embedding_loss(found, targets, torch.ones(len(found)))


def stepped(model, loss):
    loss.backward()
    return model.weight - 0.5 * model.weight.grad


def test_trades_from_yaml_is_the_papers_loss(batch):
    hparams = load_hyperpyyaml("""
        adversary: !new:asvadv.attacks.PGD {eps: 0.2, steps: 10}
        training_loss: trades=2.5
    """)
    twin = copy.deepcopy(model := nn.Linear(10, 3))
    (brain := Recording(model, hparams)).fit([1], loader(batch))
    clean, attacked = twin(brain.seen[0]).chunk(2)
    by_chance = twin(batch["sig"] + 0.2 * torch.randn(6, 10).sign())
    assert divergence(attacked, clean) > 2 * divergence(by_chance, clean)
    loss = F.cross_entropy(clean, batch["spk_id_encoded"]) + 2.5 * divergence(attacked, clean)
    assert torch.allclose(model.weight, stepped(twin, loss), atol=1e-6)


def test_pairing_adds_the_cosine_distance_to_the_usual_loss(batch):
    twin = copy.deepcopy(model := nn.Linear(10, 3))
    brain = Recording(model, {"adversary": FGSM(0.2), "training_loss": "pairing=4"})
    brain.fit([1], loader(batch))
    halves = twin(brain.seen[0]).chunk(2)
    usual = sum(F.cross_entropy(each, batch["spk_id_encoded"]) for each in halves)
    assert torch.allclose(model.weight, stepped(twin, usual + 4 * cosine(*halves)), atol=1e-6)


@pytest.mark.parametrize(
    ("outputs", "distance"),
    [("embeddings", cosine), ("logits", divergence), ("values", F.mse_loss)],
)
@pytest.mark.parametrize("clean_weight", [0, 0.5])
def test_distillation_needs_no_labels(batch, outputs, distance, clean_weight):
    teacher, twin = nn.Linear(10, 3), copy.deepcopy(model := nn.Linear(10, 3))
    hparams = {"adversary": PGD(0.2), "training_loss": f"distillation={outputs}"}
    brain = Recording(
        model, hparams | {"teacher": {"model": teacher}, "clean_weight": clean_weight}
    )
    targets = teacher(batch["sig"]).detach()
    brain.fit([1], loader({"sig": batch["sig"]}))
    clean, attacked = (distance(twin(x), targets) for x in (batch["sig"], brain.seen[0][-6:]))
    assert attacked > clean and torch.equal(teacher(batch["sig"]), targets)
    assert torch.allclose(model.weight, stepped(twin, clean_weight * clean + attacked), atol=1e-6)


@pytest.mark.parametrize(
    ("hparams", "words"),
    [
        ({"training_loss": "trades=much"}, "as in trades=6"),
        ({"training_loss": "distillation=logit"}, "did you mean 'logits'"),
        ({"training_loss": "distillation", "teacher": nn.Linear(1, 1)}, "teacher must map"),
        ({"training_loss": "trades", "adversary": PGD(0.1, objective=Margin())}, "that has none"),
        ({"training_loss": "trades", "adversary": FGSM(0.1)}, "random_start"),
        ({"training_loss": "pairing", "clean_weight": 0}, "must be above 0"),
        ({"weight_averaging": 1}, "below 1"),
        ({"ramp_epochs": -1}, "0 or more"),
    ],
)
def test_mistakes_are_named(batch, hparams, words):
    with pytest.raises(AsvadvError, match=words):
        Recording(nn.Linear(10, 3), {"adversary": PGD(0.1)} | hparams).fit([1], loader(batch))


def test_an_adversary_attacks_through_its_channel_and_the_model_trains_on_what_arrives(batch):
    settings = load_hyperpyyaml("""
    adversary: !new:asvadv.threats.Adversary
      attack: !new:asvadv.attacks.FGSM {eps: 0.01}
      channel: [gain=-20]
    clean_weight: 0
    """)
    settings["adversary"].channel.append(nn.Hardtanh(0, 1))
    batch["sig"] = 0.5 * batch["sig"].sign()
    model = nn.Linear(10, 3)
    heard = lambda wavs: (wavs / 10).relu()  # noqa: E731
    expected = FGSM(0.01)(lambda wavs: model(heard(wavs)), *batch.values())
    (brain := Recording(model, settings)).fit(range(1, 2), loader(batch))
    assert torch.allclose(brain.seen[0], heard(expected)) and brain.seen[0].max() > 0.05


def test_a_masked_adversary_takes_a_growing_budget_and_another_loss(wavs):
    batch = {"sig": wavs.repeat(2, 1), "spk_id_encoded": torch.arange(2)}
    settings = {"adversary": Adversary(PGD(0.002, 2), threat="masked"), "ramp_epochs": 1}
    brain = Recording(nn.Linear(16000, 2), settings | {"training_loss": "trades=1"})
    brain.fit(range(1, 3), loader(batch))
    sizes = [float((each[2:] - wavs).abs().max()) for each in brain.seen]
    assert sizes == pytest.approx([0.001, 0.002], rel=1e-3)
