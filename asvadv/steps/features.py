"""Computing features once, into an ark store."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from numpy.typing import ArrayLike
from torch import nn

from asvadv.data import DataDir, FeatureStore
from asvadv.errors import AsvadvError
from asvadv.experiment.jobs import Job, job_settings
from asvadv.experiment.settings import Section
from asvadv.steps.preparing import prepared

__all__ = ["extract"]

_SHARD_UTTERANCES = 1000
_PROBE_SAMPLES = (16000, 160000)


def extract(job: Job, front_end: nn.Module, sets: Sequence[str], same_length: bool = False) -> None:
    """Store ``front_end``'s ``(frames, dims)`` features for each of the named data dirs.

    ``same_length`` says that the models would take padding for speech, so none may be needed.
    """
    front_end.eval()
    if same_length and len({front_end(torch.zeros(1, n)).shape for n in _PROBE_SAMPLES}) > 1:
        raise AsvadvError("the front end must give every utterance as many frames: set 'frames'")
    for name in sets:
        data = prepared(job, name)
        _write_store(job, name, data, front_end)
        job.say(f"{name}: {len(data)} utterances")


def open_store(folder: Path, name: str) -> FeatureStore:
    """One of the stores that ``extract`` left in a folder."""
    return FeatureStore.open(folder / name, _settings(folder).flat())


def load_front_end(folder: Path) -> nn.Module:
    """The front end that made the stores in a folder."""
    return _settings(folder).build().eval()


def _settings(folder: Path) -> Section:
    return job_settings(folder).part("front_end")


def _write_store(job: Job, name: str, data: DataDir, front_end: nn.Module) -> None:
    ids = [utterance.id for utterance in data]
    starts = range(0, len(ids), _SHARD_UTTERANCES)
    settings = _settings(job.folder).flat()

    @torch.no_grad()
    def features(start: int) -> Iterator[tuple[str, ArrayLike]]:
        for key in ids[start : start + _SHARD_UTTERANCES]:
            yield key, front_end(torch.from_numpy(data.load_audio(key))[None])[0].numpy()

    def write(shard: int, start: int) -> None:
        FeatureStore.write_shard(job.folder / name, shard, features(start), settings)

    with ThreadPoolExecutor(job.options.workers) as pool:
        list(pool.map(write, range(1, len(starts) + 1), starts))
    FeatureStore.finish(job.folder / name, len(starts), settings)
