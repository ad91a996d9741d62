"""A SpeechBrain folder or hub id."""

from torch import Tensor, nn

from asvadv.data.labels import CM_CLASSES, label_of
from asvadv.errors import AsvadvError, some_of
from asvadv.loaders.base import LoadedModel
from asvadv.models import SpeechBrainEncoder
from asvadv.models.pretrained import load_pretrained


def build(source: str, task: str | None) -> LoadedModel:
    if task in ("asv", None):
        return LoadedModel(SpeechBrainEncoder.load(source))
    needed = ["compute_features", "embedding_model", "classifier", "label_encoder"]
    parts = load_pretrained(source, needed)
    encoder = SpeechBrainEncoder(parts.compute_features, parts.embedding_model, parts.mean_var_norm)
    classes = [str(name) for _, name in sorted(parts.label_encoder.ind2lab.items())]
    if task != "cm":
        return LoadedModel(_Classified(encoder, parts.classifier, slice(None)), classes=classes)
    meanings = [label_of(name) for name in classes]
    if len(classes) != 2 or set(meanings) != set(CM_CLASSES):
        raise AsvadvError(f"{source}: its classes are {some_of(classes)}, not bonafide and spoof")
    order = [meanings.index(name) for name in CM_CLASSES]
    return LoadedModel(_Classified(encoder, parts.classifier, order))


class _Classified(nn.Module):
    def __init__(self, encoder: nn.Module, classifier: nn.Module, order: slice | list[int]) -> None:
        super().__init__()
        self.encoder, self.classifier, self.order = encoder, classifier, order

    def forward(self, wavs: Tensor) -> Tensor:
        return self.classifier(self.encoder(wavs)[:, None]).flatten(1)[:, self.order]
