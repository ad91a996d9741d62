"""An ONNX file, of a model that takes waveforms or an fbank."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch

from asvadv.data import SAMPLE_RATE
from asvadv.errors import AsvadvError
from asvadv.extras import import_extra
from asvadv.loaders import exported
from asvadv.loaders.base import LoadedModel
from asvadv.loaders.fbanks import TOOLKITS, Fbank
from asvadv.loaders.onnx_graph import OnnxGraph
from asvadv.loaders.sources import check_task, split_settings

# The names of the input and the output in each toolkit's export.
_NAMES = {("feats", "embs"): "wespeaker", ("feature", "embedding"): "3dspeaker"}
_PROBE_SECONDS = (2.0, 3.3)


def build(source: str, task: str | None, sample_rate: int | None = None) -> LoadedModel:
    source, settings = split_settings(source, exported.SETTINGS)
    path = exported.existing_file(source)
    graph = OnnxGraph(path, exported.positive(settings, "n_mels", int))
    layout, toolkit = graph.layout, _toolkit(graph)
    if toolkit and layout.bands is not None:
        check_task(source, task, "a speaker encoder", "asv")
    stated = graph.metadata.get("sample_rate", "")
    graph.rate = rate = sample_rate or (int(stated) if stated.isdigit() else SAMPLE_RATE)
    fbank = None if layout.bands is None else _fbank(graph, toolkit, settings, path)
    scale = 1.0 if fbank else exported.waveform_scale(settings, path)
    fixed = layout.shape[layout.time]
    steps = exported.positive(settings, "steps", int) or fixed
    if fixed and steps != fixed:
        raise AsvadvError(f"{path}: takes {fixed} steps, and not {steps}")
    model = exported.Exported(graph, _digest(path), fbank, scale, steps)
    notes, noise = exported.pipeline_notes(fbank, steps), torch.Generator().manual_seed(0)
    with torch.inference_mode(False), torch.enable_grad():
        probes = (torch.randn(1, round(s * rate), generator=noise) / 20 for s in _PROBE_SECONDS)
        fault = graph.add_gradient([model.prepared(probe)[0] for probe in probes])
    if fault:
        notes.append(
            f"The ONNX graph could not be converted to PyTorch ({fault}), so it has no gradient, "
            "and only the attacks that need none can work."
        )
    description = f"ONNX ({path.name})"
    return LoadedModel(model, "onnx", [], notes=notes, description=description, sample_rate=rate)


def _toolkit(graph: OnnxGraph) -> str | None:
    """sherpa-onnx adds ``framework`` to the models that it publishes."""
    if framework := graph.metadata.get("framework", "").lower().replace("-", ""):
        return framework if framework in TOOLKITS else None
    return _NAMES.get((graph.input_name, *graph.outputs[-1:]))


def _fbank(graph: OnnxGraph, toolkit: str | None, settings: Mapping[str, str], path: Path) -> Fbank:
    layout = graph.layout
    if toolkit is None and "fbank" not in settings:
        shape = ", ".join(str(size or "any") for size in layout.shape)
        raise AsvadvError(
            f"{path}: takes features of shape ({shape}), and does not say which; if they are "
            f"Kaldi's fbank, give onnx=FILE,fbank=NAME, with NAME one of {', '.join(TOOLKITS)}"
        )
    bands = layout.shape[layout.bands or 0]
    fbank = replace(TOOLKITS[toolkit or "kaldi"], n_mels=bands or 80, sample_rate=graph.rate)
    if (normalized := graph.metadata.get("normalize_samples")) in ("0", "1"):
        fbank = replace(fbank, scale=1 if normalized == "1" else 32768)
    fbank = fbank.changed(settings)
    if bands and fbank.n_mels != bands:
        raise AsvadvError(f"{path}: takes {bands} bands, and not {fbank.n_mels}")
    return fbank


def _digest(path: Path) -> bytes:
    """Of the weights too, which may lie in files beside it."""
    onnx = import_extra("onnx", "onnx", "an ONNX model")
    try:
        weights = [each.raw_data for each in onnx.load(str(path), "protobuf").graph.initializer]
    except Exception:  # onnxruntime has read it, and has a format of its own too
        weights = []
    return exported.digest_of(path.read_bytes(), *weights)
