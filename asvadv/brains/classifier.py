"""The Brain of the recipes' classifiers."""

from typing import Any

import torch.nn.functional as F
from speechbrain import Stage
from torch import Tensor, nn

from asvadv.brains.adversarial import AdversarialBrain
from asvadv.brains.epochs import EpochBrain
from asvadv.models.synchrony import Embedded


class ClassifierBrain(EpochBrain, AdversarialBrain):
    """Trains ``modules.model`` on the classes in the batch field that ``hparams.label`` names.

    The model gets the field ``hparams.attack_input``, or a mapping if that lists several. The loss
    is cross-entropy, or ``hparams.loss``, which is called as SpeechBrain's are on each view of
    ``(batch, views, classes)`` outputs.
    """

    def phase(self) -> str:
        return "adversarial" if self._is_adversarial() else "clean"

    def compute_forward(self, batch: Any, stage: Stage) -> Tensor:
        return self.modules.model(self._inputs(batch))

    def attack_logits(self, predictions: Any) -> Tensor:
        """An encoder is attacked on its cosines at the loss's scale, without the margin."""
        logits = super().attack_logits(predictions)
        if not hasattr(self.hparams, "loss"):
            return logits
        return getattr(getattr(self.hparams.loss, "loss_fn", None), "scale", 1.0) * logits.mean(1)

    def compute_objectives(self, logits: Tensor, batch: Any, stage: Stage) -> Tensor:
        labels = batch[self.hparams.label].data
        if hasattr(self.hparams, "loss"):
            views = logits.shape[1]
            return self.hparams.loss(
                logits.flatten(0, 1)[:, None], labels.repeat_interleave(views, 0)
            )
        return F.cross_entropy(logits.flatten(1), labels[:, 0])

    def _inputs(self, batch: Any) -> Any:
        # Crops have one length, so the model needs no lengths.
        batch, keys = batch.to(self.device), self.hparams.attack_input
        return batch[keys].data if isinstance(keys, str) else {key: batch[key].data for key in keys}


class SynchronyBrain(ClassifierBrain):
    """Adds ``hparams.synchrony_weight`` times an ``LSTMFusion``'s synchrony loss."""

    @staticmethod
    def trainee(network: nn.Module) -> nn.Module:
        return _WithSynchrony(network)

    def compute_objectives(self, outputs: Any, batch: Any, stage: Stage) -> Tensor:
        logits, *rest = outputs
        genuine = batch[self.hparams.label].data[:, 0] == 1
        synchrony = Embedded(*rest).loss(genuine) if len(rest) > 1 else rest[0]
        plain = super().compute_objectives(logits, batch, stage)
        return plain + self.hparams.synchrony_weight * synchrony


class _WithSynchrony(nn.Module):
    def __init__(self, fusion: Any) -> None:
        super().__init__()
        self.fusion = fusion

    def forward(self, clip: dict[str, Tensor]) -> tuple[Tensor, ...]:
        fused, embedded = self.fusion.fuse_and_embed(clip)
        if embedded:  # their loss needs the labels
            return fused.logits, *embedded
        return fused.logits, self.fusion.synchrony_loss(fused, clip["audio"])
