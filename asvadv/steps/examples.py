"""Pairs of clean and adversarial audio for the report to play."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from asvadv.attacks import AttackResult
from asvadv.data import read_audio, write_audio
from asvadv.evaluation.batches import Batch
from asvadv.experiment.job import Job


def save_example(
    job: Job,
    number: int,
    about: Mapping[str, Any],
    batch: Batch,
    result: AttackResult,
    answer: Callable[[Tensor], str],
) -> dict[str, Any]:
    """Save a batch of one, before and after an attack, and judge the files as they were saved."""
    example = {
        "system": job.system,
        "utterance": batch.ids[0],
        **about,
        "snr_db": round(result.snr_db.item(), 1) if result.snr_db.isfinite() else None,
    }
    for kind, wavs in ("clean", batch.inputs), ("adversarial", result.adversarial):
        name = f"{number}.{about['attack']}.{kind}.wav"
        write_audio(job.folder / name, wavs[0].cpu().numpy())
        example[f"{kind}_audio"] = f"{job.name}/{name}"
        example[f"{kind}_answer"] = answer(torch.from_numpy(read_audio(job.folder / name))[None])
    return example
