"""DistributedDataParallel on a CPU too, where SpeechBrain's BatchNorm conversion fails."""

import torch
import torch.distributed as dist
from speechbrain import Brain
from torch import nn
from torch.nn.parallel import DistributedDataParallel


class DistributedBrain(Brain):
    """On a CPU, BatchNorm sees each process's own examples, and their statistics are averaged."""

    def _wrap_distributed(self) -> None:
        if not self._is_on_cpus():
            super()._wrap_distributed()
            return
        for name, module in self.modules.items():
            trains = any(weights.requires_grad for weights in module.parameters())
            if trains and not isinstance(module, DistributedDataParallel):
                self.modules[name] = DistributedDataParallel(
                    module, find_unused_parameters=self.find_unused_parameters
                )

    def optimizers_step(self) -> None:
        super().optimizers_step()
        if self._is_on_cpus():
            _average_statistics(self.modules)

    def _is_on_cpus(self) -> bool:
        return self.distributed_launch and self.device_type == "cpu"


@torch.no_grad()
def _average_statistics(modules: nn.Module) -> None:
    """Or each process would attack another model in eval mode, and only one would be saved."""
    statistics = [
        values
        for name, values in modules.named_buffers()
        if name.endswith(("running_mean", "running_var"))
    ]
    if statistics:
        together = nn.utils.parameters_to_vector(statistics) / dist.get_world_size()
        dist.all_reduce(together)
        sizes = [values.numel() for values in statistics]
        for values, mean in zip(statistics, together.split(sizes), strict=True):
            values.copy_(mean.view_as(values))
