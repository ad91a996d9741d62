"""Finding the face in a video, and cutting the face or the mouth out of it."""

import threading
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asvadv.data.video import FRAME_RATE, Frames, decode_frames
from asvadv.errors import AsvadvError, suggest
from asvadv.extras import MissingExtraError, import_extra
from asvadv.files import PathLike

# One row a frame: the face's left, top, width and height, as shares of the frame's size.
Boxes = NDArray[np.float64]

# Left, top and side, as shares of the face crop. That crop is the face's box with a margin.
REGIONS = {"face": (0.0, 0.0, 1.0), "mouth": (0.275, 0.52, 0.45)}
_FACE_CROP_SCALE = 1.25
_DETECTION_STRIDE = 5
_DETECTION_HEIGHT = 240
_LEAST_FACE_SHARE = 0.15
_LEAST_FOUND_SHARE = 0.2
_SMOOTHING = 5
# OpenCV's cascade keeps the picture that it is searching.
_SEARCHING = threading.Lock()


def read_crops(path: PathLike, region: str = "face", size: int = 160) -> Frames:
    """A video's largest ``"face"``, or its ``"mouth"``, as ``(frames, size, size, 3)`` bytes.

    There are 25 frames a second. The detector is OpenCV's Haar cascade, which needs the extra
    ``video`` and a face seen from the front. Frames where it finds none are bridged.

    Example
    -------
    >>> from asvadv.corpora.talking_faces import make_faces
    >>> from asvadv.data.video import write_video
    >>> path, random = getfixture("tmp_path") / "talk.mp4", np.random.default_rng(0)
    >>> write_video(path, make_faces(1, random)[0].film(np.zeros(10), random).frames)
    >>> read_crops(path, "mouth").shape
    (10, 160, 160, 3)
    """
    return np.stack(list(cut_out(path, 0, detect_faces(path), region, size)))


def detect_faces(path: PathLike, first: int = 0, count: int | None = None) -> Boxes:
    """The largest face in each of so many frames: looked for in every fifth, and bridged."""
    numbers, found, total = [], [], 0
    for total, frame in enumerate(decode_frames(path, first, count), start=1):
        if (total - 1) % _DETECTION_STRIDE == 0 and (box := _largest_face(frame)) is not None:
            numbers.append(total - 1)
            found.append(box)
    if len(found) < max(1, _LEAST_FOUND_SHARE * total / _DETECTION_STRIDE):
        raise AsvadvError(
            f"{path}: {'a face is seldom' if found else 'no face is'} found from "
            f"{first / FRAME_RATE:g} to {(first + total) / FRAME_RATE:g} s"
        )
    from scipy.ndimage import median_filter, uniform_filter  # slow to import

    # The median drops a stray detection, and the mean steadies the crop.
    steady = median_filter(np.array(found), (_SMOOTHING, 1), mode="mirror")
    return bridged(numbers, uniform_filter(steady, (_SMOOTHING, 1), mode="nearest"), total)


def bridged(numbers: list[int], boxes: Boxes, count: int) -> Boxes:
    """A box for each of ``count`` frames: straight lines between the known ones, held outside."""
    return np.stack([np.interp(np.arange(count), numbers, side) for side in boxes.T], axis=1)


def cut_out(path: PathLike, first: int, boxes: Boxes, region: str, size: int) -> Iterator[Frames]:
    """A ``(size, size, 3)`` crop for each box, from frame ``first`` on. Off the frame is black."""
    from PIL import Image

    if region not in REGIONS:
        raise AsvadvError(f"there is no region '{region}'; {suggest(region, REGIONS)}")
    if size < 2 or size % 2:
        raise AsvadvError(f"a crop's size must be an even number of pixels, not {size}")
    across, down, share = REGIONS[region]
    for frame, box in zip(decode_frames(path, first, len(boxes)), boxes, strict=False):
        left, top, width, height = box * np.tile(frame.shape[1::-1], 2)
        whole = _FACE_CROP_SCALE * max(width, height)
        x, y = left + width / 2 + (across - 0.5) * whole, top + height / 2 + (down - 0.5) * whole
        side, (column, row) = share * whole, (int(np.floor(x)), int(np.floor(y)))
        part = Image.fromarray(frame).crop((column, row, int(x + side) + 2, int(y + side) + 2))
        exact = x - column, y - row, x - column + side, y - row + side
        yield np.asarray(part.resize((size, size), Image.Resampling.BICUBIC, exact))


def _largest_face(frame: Frames) -> Boxes | None:
    from PIL import Image

    picture = Image.fromarray(frame).convert("L")
    picture.thumbnail((4 * _DETECTION_HEIGHT, _DETECTION_HEIGHT))
    cascade = _cascade()
    least = round(_LEAST_FACE_SHARE * min(picture.size))
    with _SEARCHING:
        faces = cascade.detectMultiScale(np.asarray(picture), 1.1, 4, minSize=(least, least))
    if not len(faces):
        return None
    return np.array(max(faces.tolist(), key=lambda box: box[::-1])) / np.tile(picture.size, 2)


@lru_cache
def _cascade() -> Any:
    cv2 = import_extra("cv2", "video", "finding faces")
    folder = getattr(getattr(cv2, "data", None), "haarcascades", None)
    if folder and hasattr(cv2, "CascadeClassifier"):
        cascade = cv2.CascadeClassifier(folder + "haarcascade_frontalface_default.xml")
        if not cascade.empty():
            return cascade
    raise MissingExtraError(
        "this OpenCV has no face detector: pip install 'opencv-python-headless<5'"
    )
