"""What the recipes' Brains share: epochs that are seeded, scheduled, saved and logged."""

import random
import time
from collections.abc import Callable

import numpy as np
import torch
from speechbrain import Stage
from speechbrain.utils.epoch_loop import EpochCounterWithStopper

from asvadv.brains.distributed import DistributedBrain
from asvadv.errors import AsvadvError


class EpochBrain(DistributedBrain):
    """Each epoch is seeded by its number, so a resumed run ends with an unbroken run's weights.

    The hparams are ``counter``, ``lr_scheduler``, ``seed``, and ``start_epoch``, which gets each
    epoch's number and may return hparams to change. A counter or scheduler that watches a
    figure gets the training loss.
    """

    log: Callable[[str], None] = print
    step: int

    @staticmethod
    def trainee(network: torch.nn.Module) -> torch.nn.Module:
        """``modules.model`` for a network. Under DDP, training must go through its ``forward``."""
        return network

    def phase(self) -> str:
        """What kind of epoch this is, for the log."""
        raise NotImplementedError

    def make_optimizer(self) -> torch.optim.Optimizer:
        return self.opt_class(self.modules.parameters())

    def init_optimizers(self) -> None:
        self.optimizer = self.make_optimizer()
        self.optimizers_dict = {"opt_class": self.optimizer}
        self._scheduler = self.hparams.lr_scheduler(self.optimizer)
        self.checkpointer.add_recoverable("optimizer", self.optimizer)
        self.checkpointer.add_recoverable("lr_scheduler", self._scheduler)

    def on_stage_start(self, stage: Stage, epoch: int | None = None) -> None:
        if stage == Stage.TRAIN and epoch is not None:
            self._epoch_started = time.monotonic()
            for name, value in (self.hparams.start_epoch(epoch) or {}).items():
                setattr(self.hparams, name, value)
            entropy = [self.hparams.seed, epoch, getattr(self, "rank", 0)]
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            # SpeechBrain's augmenters, and users' models, draw from the other two as well.
            for set_seed in torch.manual_seed, random.seed, np.random.seed:
                set_seed(seed)

    def on_stage_end(self, stage: Stage, stage_loss: float, epoch: int | None = None) -> None:
        if stage != Stage.TRAIN:
            return
        if not all(weights.isfinite().all() for weights in self.modules.parameters()):
            raise AsvadvError(f"training diverged in epoch {epoch}: lower the learning rate")
        if self.distributed_launch:  # or the processes might stop at different epochs
            total = torch.tensor(stage_loss, dtype=torch.float64, device=self.device)
            torch.distributed.all_reduce(total)
            stage_loss = total.item() / torch.distributed.get_world_size()
        rate = self.optimizer.param_groups[0]["lr"]
        if isinstance(self._scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            self._scheduler.step(stage_loss)
        else:
            self._scheduler.step()
        counter = self.hparams.counter
        if isinstance(counter, EpochCounterWithStopper):
            counter.update_metric(stage_loss)
        # SpeechBrain clears these after this hook; saved, they would leak into the next epoch.
        steps, self.step, self.avg_train_loss = self.step // self.grad_accumulation_factor, 0, 0.0
        self.checkpointer.save_and_keep_only(
            meta={"epoch": epoch, "loss": stage_loss}, importance_keys=[]
        )
        self.log(
            f"epoch {epoch}/{counter.limit} ({self.phase()}), lr {rate:.2g}, "
            f"{steps} steps, loss {stage_loss:.3f}, {time.monotonic() - self._epoch_started:.0f} s"
        )
