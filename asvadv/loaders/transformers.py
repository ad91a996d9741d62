"""A folder or hub id of transformers, for audio classification or with an x-vector head."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from asvadv.errors import AsvadvError, cause_of, some_of
from asvadv.extras import import_extra
from asvadv.loaders.base import LoadedModel
from asvadv.loaders.extractors import EXTRACTORS
from asvadv.loaders.sources import check_task
from asvadv.models.pretrained import HUB_ID
from asvadv.padding import each_alone

_PLACEHOLDER = re.compile(r"LABEL_\d+")
_EXTRACTOR_FILES = ("preprocessor_config.json", "processor_config.json")
# Training alone uses it, so many checkpoints leave it out.
_UNUSED = "masked_spec_embed"


def build(source: str, task: str | None) -> LoadedModel:
    folder = Path(source).expanduser()
    if folder.is_dir() and not (folder / "config.json").is_file():
        raise AsvadvError(f"{source}: has no config.json")
    if not folder.is_dir() and (folder.exists() or not HUB_ID.fullmatch(source)):
        raise AsvadvError(f"{source}: is neither a folder nor a hub id such as 'owner/model'")
    library, notes = (
        import_extra("transformers", "transformers", "a model of transformers"),
        list[str](),
    )
    place = str(folder) if folder.is_dir() else source
    with _loading(library, source):
        config = library.AutoConfig.from_pretrained(place, trust_remote_code=False)
        kind = (config.architectures or ["a model with no head"])[0]
        has_xvectors = kind.endswith("XVector")
        if not has_xvectors and not re.search("For(Sequence|Audio)Classification$", kind):
            raise AsvadvError(
                f"{source}: is {kind}, and not a model for audio classification or x-vectors"
            )
        if not has_xvectors:
            check_task(source, task, "a classifier", "cm", "sid")
        auto = (
            library.AutoModelForAudioXVector
            if has_xvectors
            else library.AutoModelForAudioClassification
        )
        network, found = auto.from_pretrained(
            place, trust_remote_code=False, output_loading_info=True
        )
        if missing := sorted(key for key in found["missing_keys"] if _UNUSED not in key):
            raise AsvadvError(f"{source}: its weights lack {some_of(missing)}")
        extractor = _extractor(library, place, network, notes)
    if type(extractor).__name__ not in EXTRACTORS:
        raise AsvadvError(
            f"{source}: asvadv has no gradient for its {type(extractor).__name__}; compute its "
            "features with torch in a function of your own, and give that to --model"
        )
    gives_embeddings = has_xvectors and task in ("asv", None)
    classes = (
        None if gives_embeddings else [str(config.id2label[n]) for n in range(config.num_labels)]
    )
    if classes and task not in ("cm", None) and all(map(_PLACEHOLDER.fullmatch, classes)):
        classes = None
        notes.append(
            "The model does not name its classes. Their order is that of --labels, or else sorted."
        )
    front_end = EXTRACTORS[type(extractor).__name__](extractor)
    return LoadedModel(
        _Network(front_end, network.float(), has_xvectors, gives_embeddings).eval(),
        "transformers",
        classes,
        notes=notes,
        description=f"{kind} ({folder.resolve().name if folder.is_dir() else source})",
        sample_rate=extractor.sampling_rate,
    )


@contextmanager
def _loading(library: Any, source: str) -> Iterator[None]:
    """Without the library's progress bars and tables, and with its errors in one line."""
    logging = library.utils.logging
    level, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if Path(source).is_dir():  # a download keeps its bar
        logging.disable_progress_bar()
    try:
        yield
    except AsvadvError:
        raise
    except Exception as error:  # the hub, safetensors and torch raise many kinds
        needs_code = "trust_remote_code" in str(error)
        cause = (
            "it brings its own code, which asvadv does not run" if needs_code else cause_of(error)
        )
        raise AsvadvError(f"{source}: cannot be loaded: {cause}") from error
    finally:
        logging.set_verbosity(level)
        if had_bars:
            logging.enable_progress_bar()


def _extractor(library: Any, place: str, network: Any, notes: list[str]) -> Any:
    is_bare = Path(place).is_dir() and not any(
        Path(place, name).is_file() for name in _EXTRACTOR_FILES
    )
    if not is_bare:
        return library.AutoFeatureExtractor.from_pretrained(place, trust_remote_code=False)
    if not hasattr(network.config, "conv_stride"):
        raise AsvadvError(f"{place}: has no {_EXTRACTOR_FILES[0]}, which describes its features")
    notes.append(
        f"The model's folder has no {_EXTRACTOR_FILES[0]}, so the library's defaults were taken: "
        "audio at 16 kHz, with each utterance standardised."
    )
    return library.Wav2Vec2FeatureExtractor()


class _Network(nn.Module):
    def __init__(
        self, front_end: nn.Module, network: Any, has_xvectors: bool, gives_embeddings: bool
    ) -> None:
        super().__init__()
        self.front_end, self.network = front_end, network
        self.has_xvectors, self.gives_embeddings = has_xvectors, gives_embeddings

    def forward(self, wavs: Tensor, lengths: Tensor | None = None) -> Tensor:
        return torch.cat(each_alone(self._answer, wavs, lengths))

    def _answer(self, wavs: Tensor) -> Tensor:
        outputs = self.network(self.front_end(wavs), return_dict=True)
        if self.gives_embeddings:
            return outputs.embeddings
        if not self.has_xvectors:
            return outputs.logits
        # An x-vector model's "logits" are a second embedding; the classes are in its margin loss.
        loss = self.network.objective
        return loss.scale * F.normalize(outputs.logits, dim=1) @ F.normalize(loss.weight, dim=0)
