"""The Brain of the recipes' classifiers."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from speechbrain import Stage
from speechbrain.utils.epoch_loop import EpochCounterWithStopper
from torch import Tensor

from asvadv.brains.adversarial import AdversarialBrain
from asvadv.errors import AsvadvError


class ClassifierBrain(AdversarialBrain):
    """Trains ``modules.model`` with cross-entropy, saving each epoch.

    Beside its base's hparams it takes ``label``, the batch field with the true classes,
    ``counter``, ``lr_scheduler``, ``seed``, and ``start_epoch``, which gets each epoch's number
    and may return hparams to change. A counter that can stop gets each training loss.
    Each epoch is seeded by its number, so a resumed run ends with an unbroken run's weights.
    """

    log: Callable[[str], None] = print

    def compute_forward(self, batch: Any, stage: Stage) -> Tensor:
        # Crops have one length, so the model needs no lengths.
        return self.modules.model(batch.to(self.device)[self.hparams.attack_input].data)

    def compute_objectives(self, logits: Tensor, batch: Any, stage: Stage) -> Tensor:
        return F.cross_entropy(logits.flatten(1), batch[self.hparams.label].data[:, 0])

    def init_optimizers(self) -> None:
        super().init_optimizers()
        self._scheduler = self.hparams.lr_scheduler(self.optimizer)
        self.checkpointer.add_recoverable("lr_scheduler", self._scheduler)

    def on_stage_start(self, stage: Stage, epoch: int | None = None) -> None:
        if stage == Stage.TRAIN and epoch is not None:
            self._epoch_started = time.monotonic()
            for name, value in (self.hparams.start_epoch(epoch) or {}).items():
                setattr(self.hparams, name, value)
            entropy = [self.hparams.seed, epoch, getattr(self, "rank", 0)]
            torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def on_stage_end(self, stage: Stage, stage_loss: float, epoch: int | None = None) -> None:
        if stage != Stage.TRAIN:
            return
        if not all(weights.isfinite().all() for weights in self.modules.parameters()):
            raise AsvadvError(f"training diverged in epoch {epoch}: lower the learning rate")
        rate = self._scheduler.get_last_lr()[0]
        self._scheduler.step()
        counter = self.hparams.counter
        if isinstance(counter, EpochCounterWithStopper):
            counter.update_metric(stage_loss)
        # SpeechBrain clears these after this hook; saved, they would leak into the next epoch.
        self.step, self.avg_train_loss = 0, 0.0
        self.checkpointer.save_and_keep_only(
            meta={"epoch": epoch, "loss": stage_loss}, importance_keys=[]
        )
        self.log(
            f"epoch {epoch}/{counter.limit} "
            f"({'adversarial' if self._is_adversarial() else 'clean'}), lr {rate:.2g}, "
            f"loss {stage_loss:.3f}, {time.monotonic() - self._epoch_started:.0f} s"
        )
