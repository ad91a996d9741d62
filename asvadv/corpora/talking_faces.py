"""Synthetic talking faces: drawings whose mouths open with the loudness of a voice."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from asvadv.data.audio import SAMPLE_RATE, Samples
from asvadv.data.faces import Boxes
from asvadv.data.video import FRAME_RATE, Frames

WIDTH, HEIGHT = 128, 96
_OVERSAMPLING = 2
_WIDEST_OPEN_RMS = 0.16
_Colour = tuple[int, ...]
_Floats = NDArray[np.float64]


class Film(NamedTuple):
    """``(frames, 96, 128, 3)`` pictures, and where the face is in each."""

    frames: Frames
    boxes: Boxes


@dataclass(frozen=True)
class Face:
    """A person: colours, and proportions as shares of the face's side."""

    skin: _Colour
    hair: _Colour
    iris: _Colour
    lips: _Colour
    jaw: float
    eye_gap: float
    fringe: float

    def film(self, openings: _Floats, random: np.random.Generator) -> Film:
        """A frame for each opening of the mouth, 0 to 1. Light and background are drawn anew."""
        light = random.uniform(0.9, 1.1) * random.uniform(0.97, 1.03, size=3)
        background = tuple(random.integers(70, 110, size=3).tolist())
        side, phase = random.uniform(52, 60), random.uniform(0, 2 * np.pi)
        sway = phase + np.arange(len(openings)) / FRAME_RATE
        corners = np.stack([WIDTH + 6 * np.sin(sway), HEIGHT + 2 * np.cos(sway)], 1) / 2 - side / 2
        pictures = [
            self._draw(corner, side, opening, background)
            for corner, opening in zip(corners, openings, strict=True)
        ]
        frames = np.clip(np.stack(pictures) * light.astype(np.float32), 0, 255).astype(np.uint8)
        # With the margin that the detector leaves.
        boxes = np.column_stack([corners - 0.1 * side, np.full((len(corners), 2), 1.2 * side)])
        return Film(frames, boxes / [WIDTH, HEIGHT, WIDTH, HEIGHT])

    def _draw(self, corner: _Floats, side: float, opening: float, background: _Colour) -> Frames:
        picture = Image.new("RGB", (_OVERSAMPLING * WIDTH, _OVERSAMPLING * HEIGHT), background)
        pen = ImageDraw.Draw(picture)

        def oval(x: float, y: float, width: float, height: float, colour: _Colour) -> None:
            edges = np.array([[x - width, y - height], [x + width, y + height]])
            pen.ellipse((_OVERSAMPLING * (corner + side * edges)).ravel().tolist(), colour)

        def shade(share: float) -> _Colour:
            return tuple(min(255, round(share * level)) for level in self.skin)

        oval(0.5, 0.3, self.jaw + 0.1, 0.5, self.hair)
        oval(0.5, 0.56 + self.fringe / 2, self.jaw, 0.56 - self.fringe / 2, self.skin)
        for x in 0.5 - self.eye_gap, 0.5 + self.eye_gap:
            oval(x, 0.37, 0.13, 0.08, shade(0.7))
            oval(x, 0.29, 0.11, 0.02, self.hair)
            oval(x, 0.39, 0.055, 0.04, self.iris)
        oval(0.5, 0.48, 0.045, 0.14, shade(1.1))
        oval(0.5, 0.63, 0.08, 0.025, shade(0.65))
        oval(0.5, 0.8, 0.17, 0.04 + 0.07 * opening, self.lips)
        oval(0.5, 0.8, 0.13, 0.004 + 0.07 * opening, (25, 10, 10))
        return np.asarray(picture.reduce(_OVERSAMPLING))


def make_faces(count: int, random: np.random.Generator) -> list[Face]:
    def colour(lowest: _Colour, highest: _Colour) -> _Colour:
        return tuple(random.integers(lowest, highest).tolist())

    return [
        Face(
            skin=colour((170, 135, 105), (230, 200, 180)),
            hair=colour((0, 0, 0), (130, 100, 100)),
            iris=colour((0, 0, 0), (80, 80, 120)),
            lips=colour((110, 40, 40), (190, 90, 110)),
            jaw=random.uniform(0.39, 0.47),
            eye_gap=random.uniform(0.18, 0.21),
            fringe=random.uniform(-0.08, 0.08),
        )
        for _ in range(count)
    ]


def mouth_openings(speech: Samples, rate: int = FRAME_RATE, lag_seconds: float = 0.0) -> _Floats:
    """For each frame at ``rate`` a second; the mouth follows the sound ``lag_seconds`` late."""
    count = round(len(speech) * rate / SAMPLE_RATE)
    edges = ((np.arange(count + 1) / rate - lag_seconds) * SAMPLE_RATE).round().astype(int)
    energy = np.concatenate([[0], np.cumsum(np.square(speech, dtype=np.float64))])
    power = np.diff(energy[edges.clip(0, len(speech))]) * rate / SAMPLE_RATE
    return np.minimum(1, np.sqrt(power) / _WIDEST_OPEN_RMS)
