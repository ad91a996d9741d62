"""A TorchScript file, of a model that takes waveforms or an fbank."""

import torch
from torch import Tensor, nn

from asvadv.data import SAMPLE_RATE
from asvadv.errors import AsvadvError, cause_of
from asvadv.loaders import exported
from asvadv.loaders.base import LoadedModel
from asvadv.loaders.signatures import required_arguments, takes_two_recordings
from asvadv.loaders.sources import split_settings

_RELATIVE_LENGTHS = ("lengths", "wav_lens", "wav_len", "lens")


def build(source: str, sample_rate: int | None = None) -> LoadedModel:
    source, settings = split_settings(source, exported.SETTINGS)
    path = exported.existing_file(source)
    try:
        script = torch.jit.load(str(path), map_location="cpu").eval()
    except (RuntimeError, ValueError) as error:
        is_checkpoint = "constants.pkl" in str(error)
        cause = "it holds weights without their network" if is_checkpoint else cause_of(error)
        raise AsvadvError(f"{path}: cannot be loaded as TorchScript: {cause}") from error
    if not hasattr(script, "forward"):
        raise AsvadvError(
            f"{path}: has no method 'forward'; call another in a function of your own"
        )
    loaded = LoadedModel(script, "torchscript", [], description=f"TorchScript ({path.name})")
    if takes_two_recordings(script) and not settings:
        return loaded
    first, *others = [each.name for each in required_arguments(script)] or [""]
    if not first or len(others) > 1 or (others and "len" not in others[0].lower()):
        raise AsvadvError(
            f"{path}: takes ({', '.join([first, *others])}), and asvadv can give it only the audio "
            "and its length; call it in a function of your own"
        )
    if "fbank" not in settings and first.lower().startswith(("feat", "fbank", "mel")):
        raise AsvadvError(
            f"{path}: takes '{first}', and not a waveform; name its fbank, as in "
            "torchscript=FILE,fbank=wespeaker"
        )
    own_rate = getattr(script, "sample_rate", None)
    rate = sample_rate or (own_rate if isinstance(own_rate, int) else SAMPLE_RATE)
    fbank = exported.named_fbank(settings, rate) if "fbank" in settings else None
    scale = 1.0 if fbank else exported.waveform_scale(settings, path)
    steps, network = exported.positive(settings, "steps", int), script
    loaded.notes = exported.pipeline_notes(fbank, steps)
    if others:
        network = _WithLengths(script, relative=others[0] in _RELATIVE_LENGTHS)
        unit = "relative, where 1 is the whole input" if network.relative else "a count"
        loaded.notes.append(f"The model's argument '{others[0]}' was taken to be {unit}.")
    digest = exported.digest_of(path.read_bytes())
    loaded.model = exported.Exported(network, digest, fbank, scale, steps)
    loaded.model.sample_rate = rate
    if hasattr(script, "score_embeddings"):
        loaded.score = script.score_embeddings
    return loaded


class _WithLengths(nn.Module):
    def __init__(self, script: nn.Module, relative: bool) -> None:
        super().__init__()
        self.script, self.relative = script, relative

    def forward(self, values: Tensor) -> object:
        counts = torch.full((len(values),), values.shape[1], device=values.device)
        return self.script(values, values.new_ones(len(values)) if self.relative else counts)
