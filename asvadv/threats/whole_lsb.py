"""A change of whole steps of 16-bit audio, which a 16-bit file keeps exactly."""

from asvadv.attacks import Attack
from asvadv.data.audio import LSB
from asvadv.errors import AsvadvError
from asvadv.threats.base import Model, ThreatModel
from asvadv.threats.batch import Batch, Inputs


class WholeLsb(ThreatModel):
    def perturb(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        if self.snr_db is not None or tuple(self.modalities) != ("audio",):
            raise AsvadvError("the threat model whole_lsb is for audio alone, with a budget in eps")
        clean, limit = batch.inputs["audio"], int(self.eps / LSB)
        change = super().perturb(model, attack, batch)["audio"] - clean
        return {"audio": clean + LSB * (change / LSB).round().clamp(-limit, limit)}


def build() -> ThreatModel:
    return WholeLsb()
