"""A user's file, with one extension of each kind. Tests name it as ``mine.py:FUNCTION``."""

from dataclasses import dataclass

import torch
from speechbrain import Stage

from asvadv.attacks import Objective
from asvadv.loaders import LoadedModel
from asvadv.tasks import Task
from asvadv.threats import ThreatModel


@dataclass
class Offset:
    """Tries two constant offsets, with no gradient; and oversteps its budget tenfold."""

    eps: float = 0.002

    def replace(self, eps, norm, bounds):
        return Offset(eps)

    def __call__(self, model, wavs, labels, lengths=None):
        offsets = torch.tensor([[self.eps], [-self.eps]], device=wavs.device)
        own = model(wavs + offsets).log_softmax(1)[:, labels[0]]
        return wavs + 10 * offsets[own.argmin()]


def offset():
    return Offset()


def attenuate(gain="0.5"):
    return lambda wavs: float(gain) * wavs


class FirstHalf(ThreatModel):
    def apply(self, clean, change):
        return clean + change * (torch.arange(change.shape[1]) < change.shape[1] // 2).to(change)


def first_half():
    return FirstHalf()


class Universal(ThreatModel):
    """One offset for all utterances: the mean change that the attack makes to class 0."""

    def fit(self, model, attack, dev):
        plain = ThreatModel().replace(eps=self.eps)
        own = [batch for batch in dev if batch.labels == 0]
        changes = [plain.perturb(model, attack, b)["audio"] - b.inputs["audio"] for b in own]
        self.offset = torch.stack([change.mean() for change in changes]).mean()

    def perturb(self, model, attack, batch):
        return {"audio": batch.inputs["audio"] + self.offset}


def universal():
    return Universal()


class Parity(Task):
    title = "judge of parity"

    def class_of(self, utterance):
        return "odd" if int(utterance.speaker[1:]) % 2 else "even"


def parity():
    return Parity()


def level_model(source):
    with open(source) as file:
        gain, threshold = map(float, file.read().split())
    return LoadedModel(lambda wavs: gain * wavs.mean(1), name="level", threshold=threshold)


def mean_score(outcomes):
    return sum(each.score for each in outcomes) / len(outcomes)


def fallen(outcomes):
    return sum(not each.correct for each in outcomes)


def twice_the_adversarial_loss():
    def loss(brain, clean):
        print("my loss ran")
        batch = brain.perturb(clean)
        outputs = brain.compute_forward(batch, Stage.TRAIN)
        return batch, outputs, 2 * brain.compute_objectives(outputs, batch, Stage.TRAIN)

    return loss


class Helpful(Objective):
    """Works against the attacker, so it is plain to see whether it was used."""

    def __call__(self, logits, goal):
        return logits.log_softmax(1).gather(1, goal.labels[:, None])[:, 0]
