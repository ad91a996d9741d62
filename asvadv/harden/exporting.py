"""A hardened model as a TorchScript file, which needs only PyTorch or LibTorch to run."""

import io
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from asvadv.data import SAMPLE_RATE
from asvadv.errors import cause_of
from asvadv.files import replacing

# In seconds. The first is traced; a trace that kept its length or its batch fails on the others.
_PROBES = ((2, 3.0), (1, 1.37), (3, 2.0), (1, 6.51))
_TOLERANCE = 2e-3  # of the largest output
_DIFFERS = "its trace gives other outputs than it does, as happens when they are random."
_KEEPS_LENGTH = (
    "its trace is wrong for audio of another length, as happens when a Python 'if' or loop "
    "depends on the length."
)


@torch.no_grad()
def export(model: nn.Module, speech: Tensor, path: Path) -> str | None:
    """Write the model, which is on the CPU. The sentence says what the file cannot do, if anything.

    ``speech`` is ``(samples,)``, and is repeated to any length.
    """
    if getattr(model, "takes_pairs", False) or hasattr(model, "score_embeddings"):
        return f"There is no {path.name}, since a model's own scoring cannot be exported."
    probes = [_probe(speech, *each) for each in _PROBES]
    try:
        content = _traced(model, probes)
        limit = None
    except Exception:  # a model may refuse tracing, or a batch, in any way
        try:
            content = _traced(model, [each[:1] for each in probes])
        except Exception as error:
            return f"There is no {path.name}, since the model cannot be traced: {cause_of(error)}"
        limit = f"{path.name} takes one recording at a time."
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return limit


class _OnWaveforms(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, wavs: Tensor) -> Tensor:
        return self.model(wavs)


def _traced(model: nn.Module, probes: list[Tensor]) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings(), torch.jit.optimized_execution(False):
        warnings.simplefilter("ignore")  # the probes check what the tracer warns of
        torch.jit.save(torch.jit.trace(_OnWaveforms(model), probes[0], check_trace=False), stream)
        script = torch.jit.load(io.BytesIO(stream.getvalue()))
        for wavs in probes:
            if not _agrees(script, wavs, model(wavs)):
                raise ValueError(_DIFFERS if wavs is probes[0] else _KEEPS_LENGTH)
    return stream.getvalue()


def _agrees(script: nn.Module, wavs: Tensor, wanted: Tensor) -> bool:
    try:
        found = script(wavs)
    except RuntimeError:  # its text is a traceback of generated code
        return False
    gap = (found - wanted).abs().max() if found.shape == wanted.shape else torch.inf
    return bool(gap <= _TOLERANCE * wanted.abs().max())


def _probe(speech: Tensor, rows: int, seconds: float) -> Tensor:
    places = torch.arange(rows * round(seconds * SAMPLE_RATE)) % len(speech)
    return speech[places].view(rows, -1)
