"""An adversary for training that keeps to a threat model, and whose audio passes a channel."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from asvadv.attacks import GradientAttack
from asvadv.attacks.freeze import frozen
from asvadv.channels import Channel
from asvadv.errors import AsvadvError
from asvadv.padding import absolute_lengths, length_argument, length_mask
from asvadv.threats.base import Model, ThreatModel, build_threat
from asvadv.threats.batch import Batch, Example, Inputs


class Adversary:
    """An attack for adversarial training that works within a threat model and through a channel.

    Give it as a Brain's ``adversary``. ``threat`` and ``channel`` are named as for
    ``asvadv audit``. From ``(batch, samples)`` it gives what the model hears: the attacked audio
    after a fresh draw of the channel. The budget is the attack's own. A threat model that is fitted
    on other data is refused.

    Example
    -------
    >>> import torch
    >>> from asvadv.attacks import FGSM
    >>> adversary = Adversary(FGSM(0.25), channel="gain=-20")
    >>> adversary(lambda wavs: wavs.sum(1), torch.zeros(1, 2), torch.tensor([0]))
    tensor([[0.0250, 0.0250]])
    """

    def __init__(self, attack: GradientAttack, channel: Any = None, threat: Any = None) -> None:
        self.attack, self.channel, self.threat = attack, Channel(channel), build_threat(threat)
        if not isinstance(attack, GradientAttack) or not isinstance(attack.eps, int | float):
            raise AsvadvError("an Adversary needs a gradient attack whose eps is one number")
        if attack.stop_when_fooled:
            raise AsvadvError("an Adversary attacks whole batches: turn stop_when_fooled off")
        if type(self.threat).fit is not ThreatModel.fit:
            raise AsvadvError(f"'{self.threat.name}' is fitted beforehand, and so cannot train")

    def __getattr__(self, name: str) -> Any:
        """A Brain reads the attack's settings."""
        if name == "attack":  # while a copy is being made
            raise AttributeError(name)
        return getattr(self.attack, name)

    def replace(self, **settings: Any) -> "Adversary":
        """A copy whose attack has these settings changed."""
        changed = copy.copy(self)
        changed.attack = self.attack.replace(**settings)
        return changed

    def __call__(self, model: Model, inputs: Any, labels: Tensor, lengths: Any = None) -> Any:
        field = next(iter(inputs)) if isinstance(inputs, Mapping) else None
        wavs = inputs if field is None else inputs[field]
        if wavs.ndim != 2 or (field is not None and len(inputs) > 1):
            raise AsvadvError("an Adversary takes one input, which is a (batch, samples) waveform")
        sizes = lengths.get(field) if isinstance(lengths, Mapping) else lengths
        name = length_argument(model) if lengths is not None else None
        channel = self.channel.to(wavs.device)

        def heard(sent: Tensor) -> Any:
            received = channel(sent.clone())
            if sizes is not None:  # a room rings on into the padding
                received = received * length_mask(absolute_lengths(sizes, wavs), wavs.shape[1])
            return received if field is None else {field: received}

        def through(given: Inputs, _: Tensor | None = None) -> Tensor:
            return model(heard(given["audio"]), **({name: lengths} if name else {}))

        # A threat model aims a targeted attack at the other class by itself.
        classes = (1 - labels if self.attack.targeted else labels).flatten().tolist()
        batch = Batch([Example("", "", label) for label in classes], {"audio": wavs}, sizes)
        threat = self.threat.replace(eps=self.attack.eps, norm=self.attack.norm)
        with frozen(model):
            return heard(threat.send(through, self.attack, batch)["audio"])
