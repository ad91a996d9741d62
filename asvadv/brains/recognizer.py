"""Training a recogniser with CTC."""

from typing import Any

from speechbrain import Stage
from speechbrain.nnet.losses import ctc_loss
from torch import Tensor

from asvadv.brains.epochs import EpochBrain
from asvadv.models.recognizers import BLANK


class CTCBrain(EpochBrain):
    """Trains ``modules.model`` to give the field ``tokens`` for the field ``sig``."""

    def phase(self) -> str:
        return "CTC"

    def compute_forward(self, batch: Any, stage: Stage) -> Tensor:
        return self.modules.model(*batch.to(self.device).sig)

    def compute_objectives(self, log_probabilities: Tensor, batch: Any, stage: Stage) -> Tensor:
        tokens, token_lengths = batch.tokens
        return ctc_loss(log_probabilities, tokens, batch.sig.lengths, token_lengths, BLANK)
