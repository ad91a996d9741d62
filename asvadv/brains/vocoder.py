"""Training Parallel WaveGAN."""

from typing import Any

import torch
import torch.nn.functional as F
from speechbrain import Stage
from torch import Tensor, nn

from asvadv.brains.epochs import EpochBrain
from asvadv.features.mel_magnitude import short_time_spectrum

# FFT size, hop and window, in samples.
_RESOLUTIONS = ((1024, 120, 600), (2048, 240, 1200), (512, 50, 240))
_POWER_FLOOR = 1e-7
_DISCRIMINATOR_LR_SHARE = 0.5
_DISCRIMINATOR_MAX_GRAD_NORM = 1.0


def stft_loss(rebuilt: Tensor, real: Tensor) -> Tensor:
    """Spectral convergence plus the L1 distance of log magnitudes, over three resolutions.

    Both are ``(batch, samples)``. SpeechBrain's loss of this name leaves out the window.
    """
    total = real.new_zeros(())
    for n_fft, hop, size in _RESOLUTIONS:
        window = torch.hann_window(size, device=real.device)
        spectra = (short_time_spectrum(wavs, window, n_fft, hop) for wavs in (rebuilt, real))
        ours, true = (
            (part.real.square() + part.imag.square()).clamp_min(_POWER_FLOOR).sqrt()
            for part in spectra
        )
        total = total + (true - ours).norm() / true.norm() + F.l1_loss(ours.log(), true.log())
    return total / len(_RESOLUTIONS)


class Contest(nn.Module):
    """A vocoder and its discriminator; ``(batch, samples)`` of speech to the loss of both.

    With a ``gan_weight`` above 0, the discriminator joins in with a least-squares loss.
    """

    def __init__(self, vocoder: nn.Module, discriminator: nn.Module) -> None:
        super().__init__()
        self.vocoder, self.discriminator = vocoder, discriminator

    def forward(self, real: Tensor, gan_weight: float) -> Tensor:
        rebuilt, judge = self.vocoder(real), self.discriminator
        loss = stft_loss(rebuilt, real)
        if not gan_weight:
            return loss
        # The generator's term must not teach the discriminator to be fooled.
        fixed = {name: weights.detach() for name, weights in judge.named_parameters()}
        unconvincing = (1 - torch.func.functional_call(judge, fixed, rebuilt[:, None])).square()
        mistaken = (1 - judge(real[:, None])).square() + judge(rebuilt.detach()[:, None]).square()
        return loss + gan_weight * unconvincing.mean() + mistaken.mean()


class VocoderBrain(EpochBrain):
    """Trains a ``Contest`` on the field ``sig``. Both sides step on the same batch."""

    def phase(self) -> str:
        return "with the discriminator" if self.hparams.gan_weight else "STFT loss alone"

    def make_optimizer(self) -> torch.optim.Optimizer:
        model = self._contest()
        optimizer = self.opt_class(model.vocoder.parameters())
        rate = _DISCRIMINATOR_LR_SHARE * optimizer.param_groups[0]["lr"]
        optimizer.add_param_group({"params": list(model.discriminator.parameters()), "lr": rate})
        return optimizer

    def compute_forward(self, batch: Any, stage: Stage) -> Tensor:
        return self.modules.model(batch.to(self.device).sig.data, self.hparams.gan_weight)

    def compute_objectives(self, loss: Tensor, batch: Any, stage: Stage) -> Tensor:
        return loss

    def optimizers_step(self) -> None:
        # SpeechBrain clips the first group alone, which is the generator's.
        judge = self._contest().discriminator
        torch.nn.utils.clip_grad_norm_(judge.parameters(), _DISCRIMINATOR_MAX_GRAD_NORM)
        super().optimizers_step()

    def _contest(self) -> Contest:
        return self.modules.model.module if self.distributed_launch else self.modules.model
