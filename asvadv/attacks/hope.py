"""Whether a run may still fool the model in the steps that it has left."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# A run is judged after each tenth of its steps, by its gain over the last three tenths.
_CHECKS, _WINDOW, _MIN_PERIOD = 10, 3, 5
# Gains come late, when the step shrinks. So that rate is taken several times over, and a run that
# is past its middle is never ended.
_OPTIMISM = 4.0


@dataclass
class Hope:
    """``lowest`` is each example's smallest shortfall so far; ``history``, that at each check."""

    steps: int
    lowest: Tensor | None = None
    history: tuple[Tensor, ...] = ()

    def is_lost(self, shortfall: Tensor, step: int) -> Tensor:
        """``(batch,)`` booleans. Call it at every step."""
        self.lowest = shortfall if self.lowest is None else self.lowest.fmin(shortfall)
        period = max(_MIN_PERIOD, self.steps // _CHECKS)
        if step % period == 0:
            self.history = (*self.history[-_WINDOW:], self.lowest)
        if step % period or len(self.history) <= _WINDOW or 2 * step > self.steps:
            return torch.zeros_like(shortfall, dtype=torch.bool)
        rate = (self.history[0] - self.lowest) / (_WINDOW * period)
        return self.lowest > _OPTIMISM * rate * (self.steps - step)

    def select(self, rows: Tensor) -> "Hope":
        lowest = None if self.lowest is None else self.lowest[rows]
        return replace(self, lowest=lowest, history=tuple(each[rows] for each in self.history))
