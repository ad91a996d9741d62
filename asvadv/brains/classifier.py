"""The Brain of the recipes' classifiers."""

from typing import Any

import torch.nn.functional as F
from speechbrain import Stage
from torch import Tensor

from asvadv.brains.adversarial import AdversarialBrain
from asvadv.brains.epochs import EpochBrain


class ClassifierBrain(EpochBrain, AdversarialBrain):
    """Trains ``modules.model`` on the classes in the batch field that ``hparams.label`` names.

    The loss is cross-entropy, or ``hparams.loss``, which is called as SpeechBrain's are.
    """

    def phase(self) -> str:
        return "adversarial" if self._is_adversarial() else "clean"

    def compute_forward(self, batch: Any, stage: Stage) -> Tensor:
        # Crops have one length, so the model needs no lengths.
        return self.modules.model(batch.to(self.device)[self.hparams.attack_input].data)

    def compute_objectives(self, logits: Tensor, batch: Any, stage: Stage) -> Tensor:
        labels = batch[self.hparams.label].data
        if hasattr(self.hparams, "loss"):
            return self.hparams.loss(logits, labels)
        return F.cross_entropy(logits.flatten(1), labels[:, 0])
