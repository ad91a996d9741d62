"""Training a speaker encoder."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from asvadv.attacks import GradientAttack
from asvadv.data.excerpts import Clips, SpeakerExcerpts
from asvadv.data.speed_crops import SpeedCrops
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job
from asvadv.loaders.experiment import seeded_encoder
from asvadv.models.audio_visual import AudioVisualEncoder, ViewClassifier
from asvadv.models.verifier import CosineClassifier
from asvadv.steps.preparing import prepared
from asvadv.steps.runtime import take_untrained, watch_named_files
from asvadv.steps.train.fitting import SPEAKER, Optimizer, Schedule, Scheduler

__all__ = ["train_encoder"]


def train_encoder(
    job: Job,
    encoder: Callable[[], nn.Module],
    loss: nn.Module,
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
    epochs: int,
    crops_per_epoch: int | None,
    crop_seconds: float,
    speeds: Sequence[float],
    batch_size: int,
    precision: str,
    max_grad_norm: float,
    seed: int,
    grad_accumulation_factor: int = 1,
    adversary: GradientAttack | None = None,
    training_loss: Any = None,
    clean_weight: float = 1.0,
    clean_epochs: int = 0,
    ramp_epochs: int = 0,
    weight_averaging: float = 0.0,
) -> None:
    """Train the speaker encoder ``encoder()`` on the training speakers, and leave a checkpoint.

    ``loss``, such as AM-softmax, gets the cosines between each crop's embedding and the classes.
    ``speeds`` lists the factors of speed perturbation, and each makes a further speaker of every
    voice. With 0 ``epochs`` nothing is trained, which suits a pretrained encoder.
    :class:`~asvadv.brains.AdversarialBrain` explains ``adversary`` and the settings that go with
    it.
    """
    if isinstance(encoder, nn.Module):
        raise AsvadvError("the encoder is made anew by each stage: use !name: and not !new:")
    watch_named_files(job, "encoder")
    network = seeded_encoder(job.folder)
    if epochs == 0:
        return take_untrained(job)
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor, precision)
    hparams = schedule.adversarial(
        SPEAKER, adversary, training_loss, clean_weight, clean_epochs, ramp_epochs, weight_averaging
    )
    crops: SpeedCrops | SpeakerExcerpts
    if isinstance(network, AudioVisualEncoder):
        if list(speeds) != [1.0]:
            raise AsvadvError("an encoder that takes video is trained at speeds [1.0] alone")
        if reason := job.why_unusable("faces"):
            raise AsvadvError(f"{job.system} takes video, and {reason}: name it in --av-systems")
        clips = Clips.read(job.input("faces"), "train")
        crops = SpeakerExcerpts(clips, crop_seconds, network.frame_rate, crops_per_epoch, seed)
        classifier: nn.Module = ViewClassifier(network, crops.n_classes)
    else:
        data = prepared(job, "train")
        if len(data.speakers) < 2:
            raise AsvadvError("training needs two speakers or more")
        crops = SpeedCrops(data, crop_seconds, speeds, crops_per_epoch, seed)
        classifier = CosineClassifier(network, crops.n_classes)
    hparams["attack_input"] = "sig" if isinstance(crops, SpeedCrops) else ["audio", "video"]
    schedule.fit(job, classifier, crops, hparams | {"loss": loss, "start_epoch": crops.set_epoch})
