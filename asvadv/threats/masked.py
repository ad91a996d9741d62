"""A change that stays under the psychoacoustic masking threshold of the speech."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asvadv.attacks import Attack, GradientAttack
from asvadv.attacks.step_rules import overlap_added
from asvadv.devices import sent_to
from asvadv.errors import AsvadvError
from asvadv.features.audibility import HOP, WINDOW, masking_threshold
from asvadv.padding import absolute_lengths
from asvadv.threats.base import Model, ThreatModel
from asvadv.threats.batch import UNCHANGED, Batch, Inputs

_LIMITS, _MAX_OFFSET_DB = "masking limits", 60
# The squares of Hann windows that overlap by three quarters add up to this.
_WINDOWS_SUM = 1.5
# White signs of size 1 then fill most cells to their limit.
_DRIVE = 1.5 / (0.375 * WINDOW) ** 0.5
# A cell's sound reaches the frames around it, by about these shares, and two bins on either side.
_SPILL, _SPILL_BINS = (0.05, 0.5, 1, 1, 1, 0.5, 0.05), 2
# A change that began or ended at once would click in every band.
_FADE = 1024
# What still passes its limit is clipped. Resynthesis undoes half of that, so it is clipped twice
# as far.
_ROUNDS, _HEADROOM, _OVERSHOOT = 4, 0.9, 2.0


class Masked(ThreatModel):
    """No cell of the change's spectrogram passes the threshold plus ``offset_db``.

    The attack works on a white signal within ±1, which is then shaped to the threshold. So its
    steps suit loud and quiet bands alike.
    """

    needs_budget = False

    def __init__(self, offset_db: float = 0.0) -> None:
        self.offset_db = offset_db

    def perturb(self, model: Model, attack: Attack, batch: Batch) -> Inputs:
        def through(inputs: Inputs, lengths: Tensor | None = None) -> Tensor:
            given = {**inputs, "audio": self._sent(inputs, lengths)}
            return model(given, *([] if lengths is None else [lengths]))

        if tuple(self.modalities) != ("audio",) or batch.inputs["audio"].ndim != 2:
            raise AsvadvError("the threat model masked is for the waveform alone")
        clean = batch.with_inputs({}).inputs["audio"]
        limits = [self._limits(each.inputs["audio"]) for each in batch.split()]
        held = {UNCHANGED + "audio": clean, _LIMITS: pad_sequence(limits, True)}
        white = batch.with_inputs({"audio": torch.zeros_like(clean), **held})
        if isinstance(attack, GradientAttack):  # a step in the audio's units means nothing here
            attack = attack.replace(step_size=None)
        ball = ThreatModel().replace(eps=1.0, norm="linf", bounds={})
        found = ball.perturb(through, attack, white)
        return {"audio": self._sent({**white.inputs, **found}, batch.lengths)}

    def at_random(self, single: Batch, sent: Tensor) -> Tensor:
        """Noise that fills the threshold."""
        clean = single.inputs["audio"]
        held = {UNCHANGED + "audio": clean, _LIMITS: self._limits(clean)[None]}
        return self._sent({"audio": torch.randn_like(clean).sign(), **held}, None)

    def deed(self) -> str:
        offset = f" {self.offset_db:+g} dB" * bool(self.offset_db)
        return f"adds a change under the masking threshold{offset} to"

    def _limits(self, clean: Tensor) -> Tensor:
        """``(frames, 2, bins)`` magnitudes: the limits, and how much is safe to put in a cell."""
        power = masking_threshold(_cells(clean.cpu().double())[0].abs().square().numpy())
        limits = torch.from_numpy(power).sqrt() * 10 ** (self.offset_db / 20)
        around = F.pad(limits, (0, 0, *[len(_SPILL) // 2] * 2), value=torch.inf)
        safe = (around.unfold(0, len(_SPILL), 1) / torch.tensor(_SPILL)).amin(2)
        safe = -F.max_pool1d(-safe, 2 * _SPILL_BINS + 1, 1, _SPILL_BINS)
        return sent_to(torch.stack([limits, safe], 1).to(clean.dtype), clean.device)

    def _sent(self, inputs: Inputs, lengths: Tensor | None) -> Tensor:
        clean = inputs[UNCHANGED + "audio"]
        time = torch.arange(samples := clean.shape[1], device=clean.device)
        ends = samples if lengths is None else absolute_lengths(lengths, clean)[:, None]
        fade = ((time + 1).minimum(ends - time) / _FADE).clamp(0, 1)
        low, high = (-1 - clean).clamp_max(0) * (fade > 0), (1 - clean).clamp_min(0) * (fade > 0)
        with torch.autocast(clean.device.type, enabled=False):
            cells = _DRIVE * _cells(inputs["audio"])
            limits, safe = inputs[_LIMITS][:, : cells.shape[1]].unbind(2)
            per_limit = (limits > 0) / limits.clamp_min(1e-12)
            change = _waveform(cells * _within(cells) * safe, samples)
            change = change * torch.sin(torch.pi / 2 * fade).square()
            for _ in range(_ROUNDS):
                cells = _cells(change.clamp(low, high))
                excess = 1 - _within(cells * per_limit / _HEADROOM)
                change = _waveform(cells * (1 - _OVERSHOOT * excess), samples)
            change = change.clamp(low, high)
            change = change * _within(_cells(change) * per_limit).amin((1, 2))[:, None]
            return clean + self.scaled_to_budget(clean, change)


def _cells(wavs: Tensor) -> Tensor:
    """``(batch, frames, bins)``. Every sample lies in four frames."""
    padded = F.pad(wavs, (WINDOW - HOP, WINDOW - HOP + -wavs.shape[1] % HOP))
    window = torch.hann_window(WINDOW, dtype=wavs.dtype, device=wavs.device)
    return torch.fft.rfft(padded.unfold(1, WINDOW, HOP) * window)


def _waveform(cells: Tensor, samples: int) -> Tensor:
    frames = torch.fft.irfft(cells) * torch.hann_window(WINDOW, device=cells.device)
    return overlap_added(frames.transpose(1, 2))[:, WINDOW - HOP :][:, :samples] / _WINDOWS_SUM


def _within(cells: Tensor) -> Tensor:
    """The factors that bring the magnitudes to 1 or less, with a gradient even at 0."""
    return (cells.real.square() + cells.imag.square()).clamp_min(1).rsqrt()


def build(offset_db: str = "0") -> ThreatModel:
    try:
        if abs(offset := float(offset_db)) <= _MAX_OFFSET_DB:
            return Masked(offset)
    except ValueError:
        pass
    raise AsvadvError(f"masked={offset_db}: give an offset in dB, of at most ±{_MAX_OFFSET_DB}")
