"""Computing features once, into an ark store."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import nn

from asvadv.data import DataDir, FeatureStore
from asvadv.errors import AsvadvError
from asvadv.experiment.job import Job, job_settings
from asvadv.experiment.parts import in_parts
from asvadv.experiment.settings import Section
from asvadv.steps.preparing import prepared

__all__ = ["extract"]

_MIN_SHARD = 32  # utterances
_PROBE_SAMPLES = (16000, 160000)


def extract(job: Job, front_end: nn.Module, sets: Sequence[str], same_length: bool = False) -> None:
    """Compute ``front_end``'s ``(frames, dims)`` features, and store them in Kaldi ark files.

    ``sets`` names the data dirs to take. ``same_length`` refuses a front end whose number of frames
    depends on the utterance; set it for models that would take padding for speech.
    """
    front_end.eval()
    if same_length and len({front_end(torch.zeros(1, n)).shape for n in _PROBE_SAMPLES}) > 1:
        raise AsvadvError("the front end must give every utterance as many frames: set 'frames'")
    data = {name: prepared(job, name) for name in sets}

    def features(name: str, key: str) -> ArrayLike:
        return front_end(torch.from_numpy(data[name].load_audio(key))[None])[0].numpy()

    write_stores(job, data, features, _settings(job.folder).flat())
    for name in sets:
        job.say(f"{name}: {len(data[name])} utterances")


def write_stores(
    job: Job,
    sets: Mapping[str, DataDir],
    compute: Callable[[str, str], ArrayLike],
    settings: Mapping[str, Any],
) -> dict[str, FeatureStore]:
    """A store in the job's folder for each set, of ``compute(set, utterance)``; a shard a part."""
    shards = {name: in_parts([u.id for u in data], _MIN_SHARD) for name, data in sets.items()}

    @torch.no_grad()
    def write(task: tuple[str, int]) -> None:
        name, number = task
        values = ((key, compute(name, key)) for key in shards[name][number])
        FeatureStore.write_shard(job.folder / name, number + 1, values, settings)

    job.gather([(name, number) for name in sets for number in range(len(shards[name]))], write)
    for name in sets:
        FeatureStore.finish(job.folder / name, len(shards[name]), settings)
    return {name: FeatureStore.open(job.folder / name, settings) for name in sets}


def open_store(folder: Path, name: str) -> FeatureStore:
    """One of the stores that ``extract`` left in a folder."""
    return FeatureStore.open(folder / name, _settings(folder).flat())


def _settings(folder: Path) -> Section:
    return job_settings(folder).part("front_end")
