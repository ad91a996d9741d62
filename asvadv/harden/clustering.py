"""Speakers for audio that has no labels, as the original verifier hears them."""

from dataclasses import replace

import numpy as np
import torch
from scipy.cluster.hierarchy import fcluster, linkage
from tqdm import tqdm

from asvadv.corpora.sampling import spread
from asvadv.data import SAMPLE_RATE, DataDir
from asvadv.errors import AsvadvError
from asvadv.evaluation.system import System
from asvadv.user_code import blamed_on

MODEL_LABELLED = (
    "The data names no speakers, so the original model grouped the recordings. These "
    "model-labelled speakers flatter its clean results, and the threshold is rough: give "
    "labelled audio with --dev and --test."
)
_SECONDS, _MAX_CLUSTERED = 8, 2000


@torch.no_grad()
def with_model_labels(system: System, data: DataDir, device: torch.device, shown: bool) -> DataDir:
    """Groups part midway between the usual cosines of one recording's halves, and of two's."""
    if getattr(system.model, "takes_pairs", False) or len(data) < 2:
        raise AsvadvError("the data names no speakers: give labelled audio with --dev and --test")
    embedded = []
    for utterance in tqdm(data, "finding speakers", disable=not shown, delay=1, mininterval=5):
        wavs = torch.from_numpy(data.load_audio(utterance.id)[: _SECONDS * SAMPLE_RATE])
        with blamed_on(f"the model fails on half of '{utterance.id}'"):
            halves = [system.embed({"audio": half[None].to(device)}) for half in wavs.chunk(2)]
        embedded.append(torch.cat(halves).cpu().double().numpy())
    first, second = np.stack(embedded, 1)
    sample = spread(range(len(data)), _MAX_CLUSTERED)
    cosines = first[sample] @ second[sample].T
    cosines = (cosines + cosines.T) / 2
    pairs = cosines[np.triu_indices(len(sample), 1)]
    least = (np.median(cosines.diagonal()) + np.median(pairs)) / 2
    groups = fcluster(linkage((1 - pairs).clip(0), "average"), 1 - least, "distance")
    whole = first + second
    centres = np.stack([whole[sample][groups == each].mean(0) for each in np.unique(groups)])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    names = (f"voice{(centres @ each).argmax() + 1}" for each in whole)
    labelled = (replace(each, speaker=name) for each, name in zip(data, names, strict=True))
    return DataDir(labelled, allow_pipes=data.allow_pipes)
