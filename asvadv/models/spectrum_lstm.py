"""The LSTM countermeasure of Ramesh 2022, alone and fused with video by local attention."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.data.audio import SAMPLE_RATE
from asvadv.data.video import FRAME_RATE, SAMPLES_PER_FRAME, frames_in
from asvadv.features import LogPowerSpectrum
from asvadv.models.clips import Clip, trim_or_tile, video_of
from asvadv.models.local_attention import LocalAttention
from asvadv.models.mouth_cnn import MouthCNN
from asvadv.models.synchrony import TEMPERATURE, Embedded, Synchrony


class SpectrumLSTM(nn.Module):
    """The LSTM countermeasure of Ramesh 2022.

    It maps ``(batch, samples)`` at 16 kHz to ``(batch, 2)`` logits, bona fide second. LSTM layers
    read the normalised log-power spectrum, and a feed-forward network reads all their outputs.

    Arguments
    ---------
    seconds : float
        The length of audio that it takes. A longer input is cut, and a shorter one repeated.
    hidden, layers : int

    Example
    -------
    >>> SpectrumLSTM()(torch.randn(2, 12000)).shape
    torch.Size([2, 2])
    """

    def __init__(self, seconds: float = 1.0, hidden: int = 256, layers: int = 2) -> None:
        super().__init__()
        self.seconds = seconds
        self.front_end = LogPowerSpectrum(frames=round(100 * seconds))
        steps, bins = self.front_end(torch.zeros(1, 1)).shape[1:]
        self.input_norm = nn.BatchNorm1d(bins)
        self.lstm = nn.LSTM(bins, hidden, layers, batch_first=True)
        self.classifier = nn.Sequential(
            nn.Flatten(), nn.Linear(steps * hidden, hidden), nn.ReLU(), nn.Linear(hidden, 2)
        )

    def spectra(self, wavs: Tensor) -> Tensor:
        """The normalised log-power spectra, ``(batch, steps, bins)``, at 100 steps a second."""
        spectra = self.front_end(trim_or_tile(wavs, round(self.seconds * SAMPLE_RATE)))
        return self.input_norm(spectra.mT).mT

    def encode(self, wavs: Tensor) -> Tensor:
        """The last LSTM layer's outputs, ``(batch, steps, hidden)``."""
        return self.lstm(self.spectra(wavs))[0]

    def forward(self, wavs: Tensor) -> Tensor:
        return self.classifier(self.encode(wavs))


class Fused(NamedTuple):
    """Logits, and the attention's weights and contexts at each step."""

    logits: Tensor
    weights: Tensor
    contexts: Tensor


class LSTMFusion(nn.Module):
    """An audio-visual countermeasure whose LSTM attends to the video frames near each audio step.

    This is LSTM-CNN-Fusion(A) of Ramesh 2022. The LSTM's previous state is the query of
    :class:`LocalAttention`, whose ``window`` is in frames. ``audio`` and ``video`` make the two
    parts. Inputs and logits are as for :class:`LCNNFusion`.

    ``synchrony_dims`` above 0 adds a part that Ramesh 2022 lacks. Sound and lips are embedded in so
    many dimensions, and their cosine both steers the attention and counts towards bona fide. To
    train these embeddings, take them from ``fuse_and_embed``, and add their ``loss`` to yours.

    Example
    -------
    >>> clip = {"audio": torch.randn(2, 16000), "video": torch.rand(2, 25, 3, 40, 40)}
    >>> fused = LSTMFusion().fuse(clip)
    >>> fused.logits.shape, fused.weights.shape
    (torch.Size([2, 2]), torch.Size([2, 100, 5]))
    """

    frame_rate = FRAME_RATE

    def __init__(
        self,
        audio: Callable[[], SpectrumLSTM] = SpectrumLSTM,
        video: Callable[[], MouthCNN] = MouthCNN,
        window: int = 2,
        synchrony_dims: int = 0,
    ) -> None:
        super().__init__()
        self.audio, self.video = audio(), video()
        self.seconds = self.audio.seconds
        hidden = self.audio.lstm.hidden_size
        stride = SAMPLES_PER_FRAME // self.audio.front_end.hop_samples
        self.attention = LocalAttention(hidden, self.video.dims, hidden, window, stride)
        self.cell = nn.LSTMCell(hidden + self.video.dims, hidden)
        self.synchrony = None
        if synchrony_dims:
            bins = self.audio.lstm.input_size
            self.synchrony = Synchrony(bins, self.video.dims, synchrony_dims, stride)
            self.fit_to_odds = nn.Sequential(nn.BatchNorm1d(1), gain := nn.Linear(1, 1))
            nn.init.constant_(gain.weight, 3.0)  # so that a good fit counts from the first step

    def forward(self, clip: Clip) -> Tensor:
        return self.fuse(clip).logits

    def fuse(self, clip: Clip) -> Fused:
        """Return the ``logits``, with the attention's ``weights`` and ``contexts`` at each step."""
        return self.fuse_and_embed(clip)[0]

    def fuse_and_embed(self, clip: Clip) -> tuple[Fused, Embedded | None]:
        """Return what ``fuse`` does, and the synchrony embeddings, or None if there are none."""
        count = frames_in(round(self.seconds * SAMPLE_RATE))
        frames = self.video(trim_or_tile(video_of(clip), count))
        if self.synchrony:
            spectra = self.audio.spectra(clip["audio"])
            heard, embedded = self.audio.lstm(spectra)[0].unbind(1), self.synchrony(spectra, frames)
        else:
            heard, embedded = self.audio.encode(clip["audio"]).unbind(1), None
        windows, biases = self.attention.windows(frames, len(heard)), [None] * len(heard)
        if embedded:
            by_frame = embedded.cosines(self.attention.window)
            own = torch.arange(len(heard), device=frames.device) // self.attention.stride
            cosines = by_frame[:, own.clamp_max(count - 1)]
            biases = (cosines / TEMPERATURE).unbind(1)
        state = memory = torch.zeros_like(heard[0])
        steps = []
        for step, window, bias in zip(heard, windows, biases, strict=True):
            context, shares = self.attention.attend(state, window, bias)
            state, memory = self.cell(torch.cat([step, context], 1), (state, memory))
            steps.append((state, shares, context))
        states, weights, contexts = (torch.stack(each, 1) for each in zip(*steps, strict=True))
        logits = self.audio.classifier(states)
        if embedded:
            fit = (weights * cosines).sum(2).mean(1, keepdim=True)
            logits = logits + F.pad(self.fit_to_odds(fit), (1, 0))
        return Fused(logits, weights, contexts), embedded

    def synchrony_loss(self, fused: Fused, wavs: Tensor) -> Tensor:
        """One minus the correlation of the contexts' first feature with the sound's loudness.

        It rewards attending to the frame that matches the sound, and is told no lag.
        """
        steps, hop = fused.contexts.shape[1], self.audio.front_end.hop_samples
        loudness = trim_or_tile(wavs, steps * hop).unflatten(1, (steps, hop)).norm(dim=2)
        seen, heard = (x - x.mean(1, keepdim=True) for x in (fused.contexts[..., 0], loudness))
        return 1 - F.cosine_similarity(seen, heard).mean()
