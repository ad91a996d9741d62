"""The recogniser of the transcript check: training a compact one, and loading one."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sentencepiece
import torch
from torch import nn

from asvadv.brains.recognizer import CTCBrain
from asvadv.corpora import librispeech
from asvadv.corpora.sampling import spread
from asvadv.data import DataDir
from asvadv.errors import AsvadvError, cause_of
from asvadv.experiment.job import Job, job_settings
from asvadv.files import replacing
from asvadv.loaders.experiment import find_weights
from asvadv.models.recognizers import BLANK, CTCRecognizer
from asvadv.models.weights import load_weights
from asvadv.steps.preparing import with_durations
from asvadv.steps.train.fitting import Optimizer, Schedule, Scheduler

__all__ = ["train_recognizer"]

_TOKENIZER_FILE = "tokenizer.model"


def train_recognizer(
    job: Job,
    root: str | None,
    network: Callable[..., nn.Module],
    n_tokens: int,
    max_utterances: int | None,
    max_seconds: float,
    optimizer: Optimizer,
    lr_scheduler: Scheduler,
    epochs: int,
    batch_size: int,
    max_grad_norm: float,
    seed: int,
    grad_accumulation_factor: int = 1,
) -> None:
    """Train the small CTC speech recogniser that ``check_transcripts`` uses.

    It leaves a SentencePiece tokeniser of at most ``n_tokens``, and a checkpoint of
    ``network(n_tokens=...)``. The data is the LibriSpeech under ``root``, without the utterances
    over ``max_seconds``. With no ``root``, it takes the synthetic corpus if that is in use, and
    otherwise does nothing.
    """
    common = optimizer, lr_scheduler, epochs, batch_size, max_grad_norm, seed
    schedule = Schedule(*common, grad_accumulation_factor)
    if root:
        folder = Path(root).absolute()
        job.watch(folder)
    elif job.data_root():
        job.say("left out: librispeech_root is not set")
        return
    else:
        folder = job.input("corpus") / "LibriSpeech"
    found = librispeech.find_utterances(folder)
    texts = librispeech.read_transcripts(found)
    transcribed = spread([u for u in found if u.id in texts], max_utterances)
    [checked] = with_durations(job, [transcribed], 0)
    data = DataDir(u for u in checked if (u.duration or 0) <= max_seconds)
    in_step = batch_size * grad_accumulation_factor
    if len(data) < in_step:
        raise AsvadvError(
            f"{folder}: has {len(data)} transcribed utterances of {max_seconds:g} s or less, "
            f"and a step takes {in_step}"
        )
    tokenizer = _train_tokenizer([texts[u.id] for u in data], n_tokens)
    with replacing(job.folder / _TOKENIZER_FILE) as temporary:
        temporary.write_bytes(tokenizer.serialized_model_proto())
    examples = _Transcribed(data, {u.id: tokenizer.encode(texts[u.id]) for u in data}, in_step)
    torch.manual_seed(seed)
    model = network(n_tokens=tokenizer.vocab_size())
    schedule.fit(job, model, examples, {"start_epoch": examples.set_epoch}, CTCBrain)


def load_recognizer(folder: Path, device: str = "cpu") -> CTCRecognizer | None:
    """What ``train_recognizer`` left in a folder, if it trained. Its ``hparams.yaml`` is code."""
    if not (folder / _TOKENIZER_FILE).exists():
        return None
    stored = (folder / _TOKENIZER_FILE).read_bytes()
    tokenizer = sentencepiece.SentencePieceProcessor(model_proto=stored)
    network = job_settings(folder).part("network").build()(n_tokens=tokenizer.vocab_size())
    load_weights(network, find_weights(folder))
    return CTCRecognizer(network, tokenizer).to(device).eval()


def _train_tokenizer(texts: Sequence[str], n_tokens: int) -> sentencepiece.SentencePieceProcessor:
    model = io.BytesIO()
    try:
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(texts),
            model_writer=model,
            vocab_size=n_tokens,
            hard_vocab_limit=False,
            character_coverage=1.0,
            pad_id=BLANK,
            unk_id=1,
            bos_id=-1,
            eos_id=-1,
            num_threads=1,
            minloglevel=2,
        )
    except (RuntimeError, ValueError) as error:
        raise AsvadvError(f"n_tokens {n_tokens} does not suit: {cause_of(error)}") from error
    return sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())


class _Transcribed(torch.utils.data.Dataset):
    """Whole utterances, in shuffled batches of like length."""

    def __init__(self, data: DataDir, tokens: dict[str, list[int]], batch_size: int) -> None:
        self._data = data
        self._tokens = tokens
        self._batch_size = batch_size
        self.set_epoch(0)

    def set_epoch(self, epoch: int) -> None:
        random = np.random.default_rng(epoch)
        roughly = {u.id: self._data.seconds(u.id) * random.uniform(0.9, 1.1) for u in self._data}
        ordered = sorted(roughly, key=roughly.__getitem__)[len(roughly) % self._batch_size :]
        self._order = random.permutation(np.reshape(ordered, (-1, self._batch_size))).ravel()

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> dict[str, Any]:
        key = str(self._order[index])
        sound = torch.from_numpy(self._data.load_audio(key))
        return {"id": key, "sig": sound, "tokens": torch.tensor(self._tokens[key])}
