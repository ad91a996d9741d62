"""Converting an ONNX graph to PyTorch with onnx2fx, around two faults of its version 0.0.1."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from asvadv.extras import import_extra

# Of the largest output.
_TOLERANCE = 1e-3


def convert(path: Path) -> nn.Module:
    onnx, onnx2fx = (import_extra(name, "onnx", "its gradient") for name in ("onnx", "onnx2fx"))
    onnx2fx.register_op("Gather", _convert_gather)
    model = onnx.load(str(path), "protobuf")
    for node in model.graph.node:
        if node.op_type == "Split" and len(node.output) == 1:  # it would give a tuple
            node.op_type = "Identity"
            del node.input[1:], node.attribute[:]
    return onnx2fx.convert(model).eval().requires_grad_(False)


def _convert_gather(builder: Any, node: Any) -> Any:
    """The converter's own refuses a negative index, as in ``frames[:, -1]``."""
    axis = next((each.i for each in node.attribute if each.name == "axis"), 0)
    return builder.call_function(_gather, args=(*map(builder.get_value, node.input), axis))


def _gather(values: Tensor, indices: Tensor, axis: int) -> Tensor:
    index: list[Any] = [slice(None)] * (axis % values.ndim)
    return values[(*index, indices.long())]


def check_copy(outputs: list[Tensor], expected: list[Tensor], audio: Tensor) -> None:
    """Raise unless the copy's outputs are onnxruntime's, and its backward pass runs."""
    for ours, theirs in zip(outputs, expected, strict=True):
        if ours.shape != theirs.shape:
            raise ValueError(f"the copy gives {tuple(ours.shape)} for {tuple(theirs.shape)}")
        if theirs.is_floating_point() and theirs.numel():
            gap = (ours.detach() - theirs).abs().max()
            if not gap <= _TOLERANCE * theirs.abs().max() + 1e-5:
                raise ValueError(f"the copy's outputs differ from onnxruntime's by {gap:.2g}")
    if totals := [each.sum() for each in outputs if each.requires_grad]:
        torch.autograd.grad(totals, audio, allow_unused=True)
