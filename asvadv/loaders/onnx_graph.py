"""An ONNX graph as a module: onnxruntime answers, and a converted copy gives the gradient."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from asvadv.errors import AsvadvError, cause_of, first_line, some_of
from asvadv.extras import import_extra
from asvadv.loaders.onnx_conversion import check_copy, convert

_DTYPES = {
    "tensor(float)": torch.float32,
    "tensor(double)": torch.float64,
    "tensor(float16)": torch.float16,
    "tensor(int64)": torch.int64,
    "tensor(int32)": torch.int32,
    "tensor(bool)": torch.bool,
}
_ROLES = {"length": "len|size|num_", "mask": "mask", "rate": "^sr$|^fs$|rate"}
_USUAL_BANDS = (80, 64, 40, 128, 72, 60, 30, 24, 23)


class Layout(NamedTuple):
    """Where an input has its batch, time and bands, with the sizes that are fixed."""

    shape: list[int | None]
    batch: int | None
    time: int
    bands: int | None

    def arranged(self, row: Tensor) -> Tensor:
        """``(samples,)`` or ``(frames, bands)`` in the graph's shape; a fixed batch repeats it."""
        shape = [1] * len(self.shape)
        shape[self.time] = len(row)
        if self.bands is not None:
            shape[self.bands], row = row.shape[1], row if self.time < self.bands else row.T
        whole = [fixed or size for fixed, size in zip(self.shape, shape, strict=True)]
        return row.reshape(shape).expand(whole).contiguous()


class OnnxGraph(nn.Module):
    """``(batch, samples)`` or ``(batch, frames, bands)`` to the graph's outputs by name.

    Rows go through one at a time, on the CPU, since many graphs were traced for a batch of one.
    """

    def __init__(self, path: Path, n_mels: int | None = None) -> None:
        super().__init__()
        runtime = import_extra("onnxruntime", "onnx", "an ONNX model")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        try:
            self.session = runtime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors have no common base
            raise AsvadvError(f"{path}: cannot be loaded as ONNX: {cause_of(error)}") from error
        self.path, self.inputs, self.rate = path, self.session.get_inputs(), 16000
        self.metadata = self.session.get_modelmeta().custom_metadata_map
        self.outputs = [o.name for o in self.session.get_outputs() if o.type.startswith("tensor")]
        self.roles = {each.name: _role(each) for each in self.inputs}
        audio = [each for each in self.inputs if self.roles[each.name] is None]
        if len(audio) != 1 or not audio[0].shape or not _dtype(audio[0], path).is_floating_point:
            names = some_of((f"{each.name} {each.type} {each.shape}" for each in self.inputs), 6)
            raise AsvadvError(
                f"{path}: takes {names}; asvadv can give it one input of floats, with its length, "
                "mask and sample rate"
            )
        self.input_name, self.layout = audio[0].name, _layout(audio[0], n_mels, path)
        self._converted: list[Any] = []  # in a list, to keep it out of the state dict

    def forward(self, values: Tensor) -> dict[str, Tensor]:
        uses_copy = self._converted and (values.requires_grad or hasattr(self, "trained"))
        run = self._run_converted if uses_copy else self._run
        rows = [run(self._feed(row)) for row in values.cpu()]
        return {
            name: torch.cat([self._as_row(each[number]) for each in rows])
            for number, name in enumerate(self.outputs)
        }

    def add_gradient(self, probes: Sequence[Tensor]) -> str | None:
        """Make the copy, if it agrees on the ``probes``. Otherwise, say why there is none."""
        feeds = [self._feed(probe.detach().requires_grad_()) for probe in probes]
        try:
            expected = [self._run(feed) for feed in feeds]
        except Exception as error:
            raise AsvadvError(
                f"{self.path}: fails on a few seconds of noise; if it takes only one length, give "
                f"that as onnx=FILE,steps=N: {cause_of(error)}"
            ) from error
        try:
            self._converted = [convert(self.path)]
            for feed, wanted in zip(feeds, expected, strict=True):
                check_copy(self._run_converted(feed), wanted, feed[self.input_name])
        except Exception as error:  # the converter raises many kinds
            self._converted = []
            return first_line(error)[:200]
        return None

    def use_copy(self) -> None:
        """Answer by the copy from now on, with its kernels and matrices as weights to train."""
        for trained in self._converted:
            for part in trained.modules():
                for name, values in list(part.named_buffers(recurse=False)):
                    if values.is_floating_point() and values.ndim > 1:
                        setattr(part, name, nn.Parameter(values, requires_grad=False))
            self.trained = trained

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        return self  # the copy stays on the CPU

    def _feed(self, row: Tensor) -> dict[str, Tensor]:
        feed = {}
        for each in self.inputs:
            dtype, role = _dtype(each, self.path), self.roles[each.name]
            shape = [size if isinstance(size, int) and size > 0 else 1 for size in each.shape]
            if role is None:
                feed[each.name] = self.layout.arranged(row).to(dtype)
            elif role == "mask":
                is_valid = "pad" not in each.name.lower()
                feed[each.name] = torch.full([*shape[:-1], len(row)], is_valid, dtype=dtype)
            else:  # a length in floats is relative, as in SpeechBrain
                length = 1 if dtype.is_floating_point else len(row)
                feed[each.name] = torch.full(
                    shape, self.rate if role == "rate" else length, dtype=dtype
                )
        return feed

    def _run(self, feed: dict[str, Tensor]) -> list[Tensor]:
        # No gradient can be restored here, so an attack's torch function mode is kept out.
        with torch._C.DisableTorchFunction():
            arrays = {name: values.detach().numpy() for name, values in feed.items()}
            return [torch.from_numpy(each) for each in self.session.run(self.outputs, arrays)]

    def _run_converted(self, feed: dict[str, Tensor]) -> list[Tensor]:
        outputs = self._converted[0](*feed.values())
        return list(outputs) if isinstance(outputs, tuple | list) else [outputs]

    def _as_row(self, output: Tensor) -> Tensor:
        batch = 1 if self.layout.batch is None else self.layout.shape[self.layout.batch] or 1
        return output[:1] if output.shape[:1] == (batch,) else output[None]


def _role(given: Any) -> str | None:
    name = given.name.lower()
    role = next((role for role, pattern in _ROLES.items() if re.search(pattern, name)), None)
    is_scalar = len(given.shape) < 2 or given.shape[1:] == [1]
    return role if role == "mask" or is_scalar else None


def _dtype(given: Any, path: Path) -> torch.dtype:
    if given.type not in _DTYPES:
        raise AsvadvError(
            f"{path}: its input '{given.name}' is a {given.type}, which asvadv cannot give"
        )
    return _DTYPES[given.type]


def _layout(given: Any, n_mels: int | None, path: Path) -> Layout:
    shape = [size if isinstance(size, int) and size > 0 else None for size in given.shape]
    is_named = re.search("feat|fbank|mel", given.name.lower()) or n_mels
    is_one_picture = (
        len(shape) == 2 and is_named and shape[0] != 1 and shape[1] in (n_mels, *_USUAL_BANDS)
    )
    batch = None if len(shape) == 1 or is_one_picture else 0
    axes = [axis for axis, size in enumerate(shape) if axis != batch and size != 1]
    if len(axes) == 1:
        return Layout(shape, batch, axes[0], None)
    if len(axes) != 2:
        raise AsvadvError(f"{path}: takes {given.shape}, which is neither a waveform nor an fbank")
    # Of two fixed sizes, the bands have the more usual one; of two free ones, they are the last.
    ranking = [each for each in (n_mels, *_USUAL_BANDS) if each]

    def rank(axis: int) -> float:
        size = shape[axis]
        return ranking.index(size) if size in ranking else size or float("inf")

    bands = min(reversed(axes), key=rank)
    return Layout(shape, batch, sum(axes) - bands, bands)
