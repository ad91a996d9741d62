"""Speech recognisers for the transcript check. Each has ``transcribe``: one waveform to text."""

from typing import Any

import torch
from torch import Tensor, nn

from asvadv.data.audio import SAMPLE_RATE
from asvadv.errors import AsvadvError, cause_of
from asvadv.extras import import_extra
from asvadv.features import LogMel
from asvadv.models.encoder import Encoder
from asvadv.models.masking import through
from asvadv.models.pretrained import load_pretrained
from asvadv.padding import each_alone

BLANK = 0


class CTCNetwork(Encoder):
    """``(batch, samples)`` to log-probabilities ``(batch, steps, n_tokens)``, 25 steps a second.

    Two strided convolutions on log-mels, then ``blocks`` residual ones of ``channels``.
    """

    def __init__(
        self, n_tokens: int, channels: int = 256, blocks: int = 8, dropout: float = 0.1
    ) -> None:
        super().__init__(LogMel.for_verification(40), "standard")

        def layer(inputs: int, stride: int) -> nn.Module:
            conv = nn.Conv1d(inputs, channels, 5, stride, 2, bias=False)
            return nn.Sequential(conv, nn.BatchNorm1d(channels), nn.ReLU(), nn.Dropout(dropout))

        self.stem = nn.Sequential(layer(self.bands, 2), layer(channels, 2))
        self.blocks = nn.ModuleList(layer(channels, 1) for _ in range(blocks))
        self.output = nn.Linear(channels, n_tokens)

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        # Each utterance is normalised alone; the padding then holds its mean.
        each = [row.T for part in each_alone(self._features, wavs, lengths) for row in part]
        return self.embed(nn.utils.rnn.pad_sequence(each, batch_first=True).mT)

    def embed(self, features: Tensor, mask: Tensor | None = None) -> Tensor:
        hidden, mask = through(self.stem, features, mask)
        for block in self.blocks:
            hidden = hidden + through(block, hidden, mask)[0]
        return self.output(hidden.mT).float().log_softmax(2)


class CTCRecognizer(nn.Module):
    """A ``CTCNetwork`` and its SentencePiece model, decoded greedily."""

    def __init__(self, network: nn.Module, tokenizer: Any) -> None:
        super().__init__()
        self.network = network
        self.tokenizer = tokenizer

    def transcribe(self, wav: Tensor) -> str:
        tokens = self.network(wav[None])[0].argmax(1).unique_consecutive()
        return self.tokenizer.decode(tokens[tokens != BLANK].tolist())


class SpeechBrainRecognizer:
    """A pretrained recogniser from a folder or a hub id. Its ``hyperparams.yaml`` is code."""

    def __init__(self, source: str, device: str = "cpu") -> None:
        from speechbrain.inference import ASR

        settings = vars(load_pretrained(source, ["modules"]))
        kinds = ASR.WhisperASR, ASR.EncoderDecoderASR, ASR.EncoderASR
        for kind in kinds:
            has_modules = set(kind.MODULES_NEEDED) <= set(settings["modules"])
            if has_modules and set(kind.HPARAMS_NEEDED) <= set(settings):
                self._interface = kind(settings["modules"], settings, run_opts={"device": device})
                return
        names = ", ".join(kind.__name__ for kind in kinds)
        raise AsvadvError(f"{source}: is a recogniser for none of SpeechBrain's {names}")

    def transcribe(self, wav: Tensor) -> str:
        [words] = self._interface.transcribe_batch(wav[None], torch.ones(1))[0]
        return words if isinstance(words, str) else " ".join(words)


class TransformersRecognizer:
    """A recogniser of transformers, such as wav2vec 2.0 or Whisper, from a folder or a hub id."""

    def __init__(self, source: str, device: str = "cpu") -> None:
        library = import_extra("transformers", "transformers", "a recogniser of transformers")
        try:
            self._pipeline = library.pipeline(
                "automatic-speech-recognition", source, device=device, trust_remote_code=False
            )
        except Exception as error:  # the hub and transformers raise many kinds
            raise AsvadvError(f"{source}: cannot be loaded: {cause_of(error)}") from error

    def transcribe(self, wav: Tensor) -> str:
        return self._pipeline({"raw": wav.cpu().numpy(), "sampling_rate": SAMPLE_RATE})["text"]
