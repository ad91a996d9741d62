"""Attacks from ART and Foolbox, and ideas of our own, that try to beat the attack suite."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import foolbox
import torch
from art.attacks import evasion
from art.estimators.classification import PyTorchClassifier
from torch import Tensor, nn

from asvadv.attacks import MIFGSM, AdamPGD, Attack, Margin

BOUNDS = (-1.0, 1.0)


class _Module(nn.Module):
    def __init__(self, model: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.call, self.unused = model, nn.Parameter(torch.zeros(1))  # ART wants a parameter

    def forward(self, wavs: Tensor) -> Tensor:
        return self.call(wavs)


@dataclass
class Peer:
    """``run`` takes a module, one example, its label and eps."""

    run: Callable[[nn.Module, Tensor, Tensor, float], Tensor]
    eps: float = 0.0

    def replace(self, eps: float, **_: Any) -> "Peer":
        return replace(self, eps=eps)

    def __call__(self, model: Any, wavs: Tensor, labels: Tensor, lengths: Any = None) -> Tensor:
        return self.run(_Module(model).eval(), wavs, labels, self.eps)


def from_art(kind: Any, step: float = 2.0, **options: Any) -> Peer:
    def run(model: nn.Module, wavs: Tensor, labels: Tensor, eps: float) -> Tensor:
        shape, classes = tuple(wavs.shape[1:]), model(wavs).shape[1]
        loss, place = nn.CrossEntropyLoss(), {"clip_values": BOUNDS, "device_type": "cpu"}
        classifier = PyTorchClassifier(model, loss, shape, classes, **place)
        sizes = {"eps": eps, "eps_step": step * eps, "max_iter": 100, "nb_random_init": 2}
        attack = kind(classifier, **sizes, verbose=False, **options)
        return torch.from_numpy(attack.generate(wavs.numpy(), labels.numpy()))

    return Peer(run)


def from_foolbox(attack: Any) -> Peer:
    def run(model: nn.Module, wavs: Tensor, labels: Tensor, eps: float) -> Tensor:
        return attack(foolbox.PyTorchModel(model, BOUNDS, "cpu"), wavs, labels, epsilons=eps)[1]

    return Peer(run)


def rivals(classes: int) -> dict[str, Attack]:
    ours = {"stop_when_fooled": True, "soft_log": 0.03}
    ratio = {"loss_type": "difference_logits_ratio"}  # it needs three classes
    peers = foolbox.attacks
    return {
        "ART APGD, cross-entropy": from_art(evasion.AutoProjectedGradientDescent),
        **(
            {"ART APGD, DLR": from_art(evasion.AutoProjectedGradientDescent, **ratio)}
            if classes > 2
            else {}
        ),
        "ART Auto-CG": from_art(evasion.AutoConjugateGradient),
        "Foolbox PGD, 300 steps": from_foolbox(peers.LinfPGD(rel_stepsize=0.05, steps=300)),
        "Foolbox Adam, 300 steps": from_foolbox(peers.LinfAdamPGD(rel_stepsize=0.05, steps=300)),
        "MI-FGSM": MIFGSM(0, 100, relative_step=0.1, stop_when_fooled=True),
        "Adam, random start, 1000 steps": AdamPGD(0, 1000, random_start=True, **ours),
        "Adam, whitened, margin, 1000 steps": AdamPGD(
            0, 1000, whitened=True, objective=Margin(1e3), **ours
        ),
        "Adam, 3000 steps": AdamPGD(0, 3000, relative_step=0.04, **ours),
    }
