"""Detector, countermeasure and verifier as one system, which can be saved and loaded."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from hyperpyyaml import load_hyperpyyaml
from torch import Tensor, nn

from asvadv.data import read_audio, read_crops
from asvadv.data.excerpts import as_video
from asvadv.data.video import frames_in
from asvadv.defenses.screen import Screen
from asvadv.errors import AsvadvError, cause_of, some_of
from asvadv.files import PathLike, read_json, read_text, replacing, write_json, write_text
from asvadv.models.clips import Clip, inputs_for, with_mouths
from asvadv.models.verifier import Verifier
from asvadv.models.weights import load_weights

GATES = ("detector", "countermeasure", "verifier")
CASCADE_FILE = "cascade.json"
_FORMAT = 1
_ARCHITECTURE, _WEIGHTS = "modules.yaml", "weights.ckpt"


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of a :class:`Cascade`'s three stages.

    A clip passes at or below the ``detector``'s threshold, and above the other two.
    ``detector_by_frr`` maps false-positive rates, on genuine development utterances, to other
    thresholds for the detector.

    Example
    -------
    >>> Thresholds(0.1, 0.0, 0.5, detector_by_frr={0.05: 0.3}).at(0.05)
    (0.3, 0.0, 0.5)
    """

    detector: float
    countermeasure: float
    verifier: float
    detector_by_frr: Mapping[float, float] = field(default_factory=dict)

    def at(self, frr: float | None = None) -> tuple[float, float, float]:
        """The three thresholds. ``frr`` picks the detector's by its false-positive rate."""
        if frr is not None and frr not in self.detector_by_frr:
            known = some_of((f"{rate:g}" for rate in self.detector_by_frr), 12)
            raise AsvadvError(f"no threshold is set for the rate {frr:g}; there are: {known}")
        detector = self.detector if frr is None else self.detector_by_frr[frr]
        return detector, self.countermeasure, self.verifier


class Verdict(NamedTuple):
    """``refused_by`` is the first gate that refuses, or None. The mappings are by gate."""

    accepted: bool
    refused_by: str | None
    scores: dict[str, float]
    thresholds: dict[str, float]


class Cascade(nn.Module):
    """A feature-squeezing detector, a countermeasure and a verifier, all of which a clip must pass.

    A clip is ``{"audio": (batch, samples)}`` at 16 kHz. If a model takes video, it also has
    ``"video": (batch, frames, 3, size, size)``: face crops from 0 to 1, 25 a second.

    Arguments
    ---------
    encoder : module
        The verifier's speaker encoder. Trials are scored by cosine.
    countermeasure : module
        Gives two logits, bona fide second. If it has ``seconds``, they are averaged over
        windows of that length. If it takes video, it gets the mouth's part of the faces.
    squeezers : mapping
        A transform for ``"audio"``, ``"video"`` or both. The detector measures how far they move
        the countermeasure's posteriors.
    thresholds : Thresholds
    face_size : int
        The side of the face crops that ``read_clip`` makes, in pixels.

    Example
    -------
    >>> from asvadv.defenses import MedianFilter
    >>> parts = nn.Linear(800, 8), nn.Linear(800, 2), {"audio": MedianFilter(3)}
    >>> cascade = Cascade(*parts, Thresholds(detector=2.0, countermeasure=-9.0, verifier=0.9))
    >>> ann, bob = ({"audio": 0.5 * torch.randn(1, 800)} for _ in range(2))
    >>> [cascade.decide(clip, cascade.enrol(ann))[0].refused_by for clip in (ann, bob)]
    [None, 'verifier']
    """

    def __init__(
        self,
        encoder: nn.Module,
        countermeasure: nn.Module,
        squeezers: Mapping[str, nn.Module],
        thresholds: Thresholds,
        face_size: int = 160,
    ) -> None:
        super().__init__()
        self.verifier = Verifier(encoder)
        self.screen = Screen(countermeasure, squeezers)
        self.thresholds = thresholds
        self.face_size = face_size
        self.takes_video = bool(self.verifier.frame_rate or self.screen.frame_rate)
        self.eval()

    def read_clip(self, path: PathLike, *, enrolment: bool = False) -> dict[str, Tensor]:
        """Read a recording as a clip: a batch of one on the CPU, with faces if a model needs them.

        For an ``enrolment``, faces are read only if the verifier takes video.
        """
        clip = {"audio": torch.from_numpy(read_audio(path))}
        if self.verifier.frame_rate if enrolment else self.takes_video:
            faces = as_video(read_crops(path, "face", self.face_size))
            shown = torch.arange(frames_in(len(clip["audio"]))).clamp_max(len(faces) - 1)
            clip["video"] = faces[shown]
        return {name: values[None] for name, values in clip.items()}

    @torch.no_grad()
    def enrol(self, clip: Clip) -> Tensor:
        """Return a clip's ``(batch, dims)`` embeddings. An enrolment is trusted, not screened."""
        return self.verifier.embed(inputs_for(self.verifier, clip))

    def forward(self, clip: Clip, enrolment: Tensor) -> Tensor:
        """Return ``(batch, 3)`` scores: detector's distance, log-odds of bona fide, and cosine."""
        screened = self.screen.scores(with_mouths(clip))
        cosines = self.verifier(inputs_for(self.verifier, clip), enrolment)
        return torch.cat([screened, cosines[:, None].to(screened.dtype)], 1)

    @torch.no_grad()
    def decide(self, clip: Clip, enrolment: Tensor, frr: float | None = None) -> list[Verdict]:
        """Accept or reject each clip of the batch, against the embeddings that ``enrol`` gave.

        Each verdict has ``accepted``, ``refused_by`` (the first stage that failed), and each
        stage's ``scores`` and ``thresholds``. ``frr`` picks the detector's threshold by its
        false-positive rate. A score that is not a number fails its stage.
        """
        limits, verdicts = self.thresholds.at(frr), []
        for scores in self(clip, enrolment).tolist():
            passes = scores[0] <= limits[0], scores[1] > limits[1], scores[2] > limits[2]
            refusal = None if all(passes) else GATES[passes.index(False)]
            by_gate = (dict(zip(GATES, values, strict=True)) for values in (scores, limits))
            verdicts.append(Verdict(refusal is None, refusal, *by_gate))
        return verdicts

    def save(self, folder: PathLike, architecture: str) -> None:
        """Write a folder that ``load`` reads.

        ``architecture`` is HyperPyYAML with the keys ``encoder`` and ``countermeasure``, each a
        ``!name:`` that makes the module, and ``squeezers``.
        """
        folder, thresholds = Path(folder), asdict(self.thresholds)
        if any(folder.glob("*")) and not (folder / CASCADE_FILE).exists():
            raise AsvadvError(f"{folder}: holds other files; save the cascade in a new folder")
        by_frr = thresholds.pop("detector_by_frr").items()
        thresholds["detector_by_frr"] = [{"frr": rate, "threshold": at} for rate, at in by_frr]
        content = {"format": _FORMAT, "face_size": self.face_size, "thresholds": thresholds}
        with replacing(folder) as temporary:
            write_text(temporary / _ARCHITECTURE, architecture)
            write_json(temporary / CASCADE_FILE, content)
            torch.save(self.state_dict(), temporary / _WEIGHTS)
            self.load(temporary)  # so that a wrong architecture is refused now

    @classmethod
    def load(cls, folder: PathLike) -> "Cascade":
        """Load a saved cascade onto the CPU. Its ``modules.yaml`` can run code."""
        folder = Path(folder)
        if not (folder / CASCADE_FILE).is_file():
            inside = sorted(str(path.parent) for path in _cascades_under(folder))
            hint = f"; these do: {some_of(inside)}" if inside else ""
            raise AsvadvError(f"{folder}: holds no {CASCADE_FILE}{hint}")
        content = read_json(folder / CASCADE_FILE, _FORMAT)
        try:
            settings = _thresholds(content["thresholds"]), int(content["face_size"])
        except (KeyError, TypeError, ValueError) as error:
            raise AsvadvError(f"{folder / CASCADE_FILE}: is damaged: {error!r}") from error
        text = read_text(folder / _ARCHITECTURE)
        try:
            parts = load_hyperpyyaml(text)
            modules = parts["encoder"](), parts["countermeasure"](), parts["squeezers"]
        except Exception as error:  # YAML, and the code that it names, raise many kinds
            cause = cause_of(error)
            raise AsvadvError(f"{folder / _ARCHITECTURE}: cannot be built: {cause}") from error
        cascade = cls(*modules, *settings)
        load_weights(cascade, folder / _WEIGHTS)
        return cascade


def _cascades_under(folder: Path) -> list[Path]:
    return [
        path for depth in ("*", "cascades/*") for path in folder.glob(f"{depth}/{CASCADE_FILE}")
    ]


def _thresholds(stored: Mapping[str, Any]) -> Thresholds:
    by_frr = {float(e["frr"]): float(e["threshold"]) for e in stored["detector_by_frr"]}
    detector, countermeasure, verifier = (float(stored[gate]) for gate in GATES)
    return Thresholds(detector, countermeasure, verifier, by_frr)
