"""The speaker encoders that join a voice and a face."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.data.video import frame_numbers
from asvadv.models.clips import Clip, video_of
from asvadv.models.face_resnet import FaceResNet
from asvadv.models.shon_cnn import ShonCNN
from asvadv.models.speaker_resnet import SpeakerResNet

Maker = Callable[[], nn.Module]


class AudioVisualEncoder(nn.Module):
    """What both share. Training classifies each of ``views``, by one classifier or one each."""

    n_classifiers: int

    def __init__(self, voice: Maker, face: Maker, dims: int, frame_rate: float) -> None:
        super().__init__()
        frame_numbers(1, frame_rate)  # refuses a bad rate
        self.frame_rate = frame_rate
        self.dims = dims
        self.voice, self.face = voice().eval(), face().eval()
        with torch.no_grad():
            blank = {"audio": torch.zeros(1, 16000), "video": torch.zeros(1, 1, 3, 160, 160)}
            self._widths = [part.shape[1] for part in self._embeddings(blank)]
        self.projections = nn.ModuleList(nn.Linear(width, dims) for width in self._widths)
        self.train()

    def views(self, clip: Clip) -> Tensor:
        """``(batch, views, dims)``."""
        raise NotImplementedError

    def _embeddings(self, clip: Clip) -> list[Tensor]:
        face = self.face(video_of(clip))
        return [F.normalize(part.flatten(1), dim=1) for part in (self.voice(clip["audio"]), face)]

    def _projected(self, embeddings: list[Tensor]) -> Tensor:
        pairs = zip(self.projections, embeddings, strict=True)
        return F.normalize(torch.stack([project(part) for project, part in pairs], 1), dim=2)


class OPV(AudioVisualEncoder):
    """An audio-visual speaker encoder with attention fusion, after Shon, Oh and Glass (2019).

    The embedding is a weighted sum of the projected embeddings of the voice and the face.

    Takes ``{"audio": (batch, samples), "video": (batch, frames, 3, height, width)}``: face
    crops from 0 to 1, ``frame_rate`` of them a second. Returns ``(batch, dims)``. ``voice``
    and ``face`` make the two encoders.

    Example
    -------
    >>> OPV()({"audio": torch.randn(2, 16000), "video": torch.rand(2, 1, 3, 160, 160)}).shape
    torch.Size([2, 600])
    """

    n_classifiers = 3

    def __init__(
        self,
        voice: Maker = ShonCNN,
        face: Maker = FaceResNet,
        dims: int = 600,
        frame_rate: float = 1,
    ) -> None:
        super().__init__(voice, face, dims, frame_rate)
        self.attention = nn.Linear(sum(self._widths), 2)

    def views(self, clip: Clip) -> Tensor:
        """The fused embedding, the voice's and the face's: ``(batch, 3, dims)``."""
        embeddings = self._embeddings(clip)
        weights, both = self.attention(torch.cat(embeddings, 1)), self._projected(embeddings)
        return torch.cat([(weights.softmax(1)[..., None] * both).sum(1, keepdim=True), both], 1)

    def forward(self, clip: Clip) -> Tensor:
        return self.views(clip)[:, 0]


class MultiView(AudioVisualEncoder):
    """The multi-view (MV) audio-visual speaker encoder, after Sari and others (2021).

    Training with one shared classifier puts voices and faces in one space, and the embedding is the
    mean of both. Inputs and arguments are as for :class:`OPV`.

    Example
    -------
    >>> clip = {"audio": torch.randn(2, 16000), "video": torch.rand(2, 2, 3, 160, 160)}
    >>> MultiView()(clip).shape
    torch.Size([2, 256])
    """

    n_classifiers = 1

    def __init__(
        self,
        voice: Maker = SpeakerResNet,
        face: Maker = FaceResNet,
        dims: int = 256,
        frame_rate: float = 2,
    ) -> None:
        super().__init__(voice, face, dims, frame_rate)

    def views(self, clip: Clip) -> Tensor:
        """The voice's embedding and the face's: ``(batch, 2, dims)``."""
        return self._projected(self._embeddings(clip))

    def forward(self, clip: Clip) -> Tensor:
        return self.views(clip).mean(1)


class ViewClassifier(nn.Module):
    """A clip to each view's cosines with each class, ``(batch, views, n_classes)``."""

    def __init__(self, encoder: AudioVisualEncoder, n_classes: int) -> None:
        super().__init__()
        self.encoder = encoder
        centres = torch.empty(encoder.n_classifiers * n_classes, encoder.dims)
        self.centres = nn.Parameter(nn.init.xavier_normal_(centres))

    def forward(self, clip: Clip) -> Tensor:
        views = F.normalize(self.encoder.views(clip), dim=2).transpose(0, 1)
        centres = F.normalize(self.centres, dim=1).unflatten(0, (self.encoder.n_classifiers, -1))
        return (views @ centres.mT).transpose(0, 1)
