"""Running a user's code: its errors are shown as they are, and never taken for a result."""

import re
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asvadv.errors import AsvadvError, cause_of, first_line

# The only errors that mean "this computation has no gradient". Any other is a fault to show.
_NOT_DIFFERENTIABLE = re.compile(
    r"Can't call numpy\(\) on Tensor that requires grad|derivative for \S+ is not implemented"
    r"|don't support automatic differentiation|must implement either the backward or vjp"
    r"|no autograd formula was registered|Inference tensors cannot be saved for backward"
    r"|Inplace update to inference tensor"
)
_OUR_FOLDERS = tuple(f"{Path(file).parent}/" for file in (__file__, torch.__file__))
_FRAME = re.compile(r'File "(.+)", line (\d+)')
_FORWARD_FRAMES = "asvadv_forward_frames"


def explained(error: BaseException) -> str:
    """An error in one line, with the last line of the user's own code that led to it."""
    raised = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    frames = [
        (file, line)
        for file, line in (*getattr(error, _FORWARD_FRAMES, ()), *raised)
        if not file.startswith(("<", *_OUR_FOLDERS)) and Path(file).name != "contextlib.py"
    ]
    own = [frame for frame in frames if "-packages" not in frame[0]] or frames
    place = " ({}:{})".format(*own[-1]) if own else ""
    # TorchScript puts its own traceback first, and the cause last.
    scripted = "TorchScript interpreter" in first_line(error)
    causes = re.findall(r"^[\w.]*(?:Error|Exception): .*", str(error), re.MULTILINE)
    cause = causes[-1] if scripted and causes else cause_of(error)
    return f"{type(error).__name__}: {cause}{place}"


@contextmanager
def blamed_on(what: str) -> Iterator[None]:
    """Turn a failure into one line that begins with ``what``, as in "the model fails on 'a'"."""
    try:
        yield
    except (AsvadvError, MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # the user's code may raise anything
        raise AsvadvError(f"{what}: {explained(error)}") from error


@torch.enable_grad()
def input_gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor]
) -> tuple[Tensor | None, ...]:
    """The gradient of ``function(*inputs)``'s sum for each input; None where there truly is none.

    That is where the function detaches the input, or leaves PyTorch. A device's error, or an
    in-place operation that spoils the backward pass, is raised.
    """

    def differentiate() -> tuple[Tensor | None, ...]:
        leaves = [each.detach().requires_grad_() for each in inputs]
        total = function(*leaves).sum()
        if not total.requires_grad:
            return (None,) * len(inputs)
        return torch.autograd.grad(total, leaves, allow_unused=True)

    try:
        return differentiate()
    except RuntimeError as error:
        if _NOT_DIFFERENTIABLE.search(str(error)):
            return (None,) * len(inputs)
        if not isinstance(error, torch.OutOfMemoryError):
            setattr(error, _FORWARD_FRAMES, _forward_frames(differentiate))
        raise


def _forward_frames(failing: Callable[[], object]) -> list[tuple[str, str]]:
    """A backward pass has no Python traceback; anomaly mode recalls that of the forward call."""
    with warnings.catch_warnings(record=True) as caught, suppress(Exception):
        warnings.simplefilter("always")
        with torch.autograd.detect_anomaly(check_nan=False):
            failing()
    recalled = " ".join(str(warning.message) for warning in caught)
    # What precedes our own call is the user's caller, and not their model.
    return _FRAME.findall(recalled.rpartition(__file__)[2])


def fingerprint(given: object, depth: int = 4) -> Any:
    """What JSON can hold of an object's code and settings, to tell it from a changed one."""
    if given is None or isinstance(given, str | int | float):
        return repr(given)
    if isinstance(given, Tensor):
        given = given.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
    if isinstance(given, np.ndarray | bytes):
        return zlib.crc32(given if isinstance(given, bytes) else given.tobytes())
    if isinstance(given, Mapping | list | tuple):
        pairs = given.items() if isinstance(given, Mapping) else enumerate(given)
        return {str(key): fingerprint(value, depth) for key, value in pairs}
    parts: Any = getattr(given, "__dict__", {})
    if isinstance(given, FunctionType):
        held = [cell.cell_contents for cell in given.__closure__ or ()]
        parts = given.__code__.co_code, given.__code__.co_consts, given.__defaults__, held
    is_own = depth and not isinstance(given, ModuleType | type)
    return [type(given).__name__, fingerprint(parts, depth - 1) if is_own else None]
