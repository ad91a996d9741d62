"""A moving average of the weights, which is what gets validated and saved."""

from pathlib import Path
from typing import Any

import torch
from speechbrain import Stage
from speechbrain.utils.checkpoints import mark_as_loader, mark_as_saver, register_checkpoint_hooks
from torch import Tensor, nn

from asvadv.brains.distributed import DistributedBrain
from asvadv.errors import AsvadvError

_YOUTH = 10  # a young average forgets faster, or it would stay near the random start


@register_checkpoint_hooks
class WeightAverage:
    """Holds whichever of the trained and the averaged weights are not in the modules."""

    def __init__(self, modules: nn.Module, decay: float) -> None:
        self._modules, self._decay = modules, decay
        self._spare = [each.detach().clone() for each in self._weights()]
        self._updates, self._is_shown = 0, False

    @torch.no_grad()
    def update(self) -> None:
        if not self._updates:  # a checkpoint without an average may have been loaded meanwhile
            self._spare = [each.detach().clone() for each in self._weights()]
        decay = min(self._decay, (1 + self._updates) / (_YOUTH + self._updates))
        torch._foreach_lerp_(self._spare, self._weights(), 1 - decay)
        self._updates += 1

    @torch.no_grad()
    def show(self, average: bool) -> None:
        """Put the average into the modules, or the trained weights."""
        if average != self._is_shown and self._updates:
            for number, weights in enumerate(self._weights()):
                spare, self._spare[number] = self._spare[number], weights.detach().clone()
                weights.copy_(spare)
            self._is_shown = average

    @mark_as_saver
    def save(self, path: Path) -> None:
        torch.save({"spare": self._spare, "updates": self._updates, "shown": self._is_shown}, path)

    @mark_as_loader
    def load(self, path: Path, end_of_epoch: bool) -> None:
        state = torch.load(path, self._spare[0].device, weights_only=True)
        self._spare, self._updates, self._is_shown = (
            state["spare"],
            state["updates"],
            state["shown"],
        )

    def _weights(self) -> list[Tensor]:
        """BatchNorm's statistics are averaged too, so that they go with the weights."""
        buffers = self._modules.named_buffers()
        statistics = [v for name, v in buffers if name.endswith(("running_mean", "running_var"))]
        return [*self._modules.parameters(), *statistics]


class AveragingBrain(DistributedBrain):
    """With ``hparams.weight_averaging``, the modules hold the average from each epoch's end on."""

    _average: WeightAverage | None = None

    def fit(self, *args: Any, **kwargs: Any) -> None:
        if not (decay := getattr(getattr(self, "hparams", None), "weight_averaging", 0)):
            super().fit(*args, **kwargs)
            return
        if not 0 < decay < 1:
            raise AsvadvError(f"weight_averaging must be from 0 to below 1, not {decay}")
        average = self._average = self._average or WeightAverage(self.modules, decay)
        if self.checkpointer is not None:
            self.checkpointer.add_recoverable("weight_average", average, optional_load=True)
        # Wrapped on the instance, since subclasses seldom call their base's hooks.
        start, end = self.on_stage_start, self.on_stage_end

        def on_stage_start(stage: Stage, epoch: int | None = None) -> None:
            average.show(stage != Stage.TRAIN)
            start(stage, epoch)

        def on_stage_end(stage: Stage, stage_loss: float, epoch: int | None = None) -> None:
            average.show(True)
            end(stage, stage_loss, epoch)

        self.__dict__.update(on_stage_start=on_stage_start, on_stage_end=on_stage_end)
        try:
            super().fit(*args, **kwargs)
        finally:
            del self.__dict__["on_stage_start"], self.__dict__["on_stage_end"]

    def optimizers_step(self) -> None:
        super().optimizers_step()
        if self._average:
            self._average.update()
