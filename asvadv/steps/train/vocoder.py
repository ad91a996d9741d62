"""Training a Parallel WaveGAN on the training speakers, or on another corpus."""

from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from asvadv.brains.vocoder import Contest, VocoderBrain, stft_loss
from asvadv.corpora.sampling import shuffled
from asvadv.data import DataDir
from asvadv.data.datasets import RandomCrops
from asvadv.defenses import ParallelWaveGAN
from asvadv.errors import AsvadvError
from asvadv.evaluation.metrics import Estimate
from asvadv.evaluation.outcomes import Setting
from asvadv.evaluation.rows import row
from asvadv.experiment.job import Job
from asvadv.report.results import Results
from asvadv.steps.preparing import other_speakers, prepared, with_durations
from asvadv.steps.train.fitting import Optimizer, Schedule, Scheduler

__all__ = ["train_vocoder"]

_STATISTICS_UTTERANCES = 200
_HELD_OUT_UTTERANCES = 10
_LEAST_SECONDS = 0.1


def train_vocoder(
    job: Job,
    vocoder: Callable[[], ParallelWaveGAN],
    discriminator: Callable[[], nn.Module],
    other_corpus: bool,
    other_corpus_root: str | None,
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
    epochs: int,
    steps_per_epoch: int,
    stft_only_epochs: int,
    gan_weight: float,
    crop_seconds: float,
    batch_size: int,
    max_grad_norm: float,
    seed: int,
    grad_accumulation_factor: int = 1,
) -> None:
    """Train a Parallel WaveGAN on genuine speech, for a detector that resynthesises its input.

    The data is the training set or, with ``other_corpus``, the speakers under
    ``other_corpus_root``. After ``stft_only_epochs``, the discriminator's loss joins with the
    weight ``gan_weight``. The generator is saved in the folder ``public``, for
    ``ParallelWaveGAN.load``. The STFT loss on development speakers is reported, before and after
    training.
    """
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor)
    held_out, warnings, root = prepared(job, "dev"), list[str](), other_corpus_root
    data = _other_corpus(job, root, warnings) if other_corpus else prepared(job, "train")
    torch.manual_seed(seed)
    network = vocoder()
    with torch.no_grad():
        mels = torch.cat([network.log_mels(w)[0] for w in _some(data, _STATISTICS_UTTERANCES)], 1)
        network.mean[:], network.scale[:] = mels.mean(1), mels.std(1).clamp_min(1e-3)
    before = _held_out_loss(network, held_out)
    per_epoch = steps_per_epoch * batch_size * grad_accumulation_factor
    crops = RandomCrops(data, crop_seconds, per_epoch, seed)

    def start_epoch(epoch: int) -> dict[str, float]:
        crops.set_epoch(epoch)
        return {"gan_weight": gan_weight if epoch > stft_only_epochs else 0.0}

    contest = Contest(network, discriminator())
    schedule.fit(job, contest, crops, {"start_epoch": start_epoch}, VocoderBrain)
    steps, after = epochs * steps_per_epoch, _held_out_loss(network, held_out)
    network.save(job.folder / "public", steps)
    job.say(f"STFT loss on held-out speakers: {before:.3f} before, {after:.3f} after {steps} steps")
    more = {"untrained": before, "training_steps": steps}
    estimate = Estimate(after, min(len(held_out), _HELD_OUT_UTTERANCES), None, more)
    loss = row(Setting(job.system), "stft_loss", estimate)
    Results(rows=[loss], warnings=warnings).write(job.folder)


def _other_corpus(job: Job, root: str | None, warnings: list[str]) -> DataDir:
    if root is None:
        raise AsvadvError(f"{job.system} trains on another corpus: name it with vocoder_l_root")
    held_out = {speaker for name in ("dev", "test") for speaker in prepared(job, name).speakers}
    utterances = other_speakers(job, Path(root), held_out, warnings)
    return DataDir(with_durations(job, [utterances], _LEAST_SECONDS)[0])


def _some(data: DataDir, count: int) -> Iterator[Tensor]:
    for key in shuffled((utterance.id for utterance in data), 0)[:count]:
        yield torch.from_numpy(data.load_audio(key))[None]


@torch.no_grad()
def _held_out_loss(network: ParallelWaveGAN, data: DataDir) -> float:
    torch.manual_seed(0)
    sounds = [wavs.to(network.mean.device) for wavs in _some(data, _HELD_OUT_UTTERANCES)]
    return round(sum(stft_loss(network(wavs), wavs).item() for wavs in sounds) / len(sounds), 4)
