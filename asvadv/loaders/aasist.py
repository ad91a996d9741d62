"""A checkpoint of AASIST, of AASIST-L or of the ASVspoof 5 baseline."""

from asvadv.loaders.base import LoadedModel
from asvadv.loaders.recognizing import LANDMARKS
from asvadv.loaders.sources import check_task
from asvadv.models import AASIST
from asvadv.models.weights import fill, network_in, size_of, weights_file


def build(source: str, task: str | None) -> LoadedModel:
    path = weights_file(source)
    state = network_in(path, LANDMARKS["aasist"], "AASIST")
    check_task(source, task, "a countermeasure", "cm")
    channels = [size_of(state, f"encoder.{n}.0.conv1.weight", path) for n in range(6)]
    dims, notes = size_of(state, "HtrgGAT_layer_ST11.att_weightM", path), []
    is_light = (channels, dims) == ([32, 32, 24, 24, 24, 24], 32)
    if not is_light and (channels, dims) != ([32, 32, 64, 64, 64, 64], 32):
        notes.append(
            "This AASIST has other sizes than the published ones. A checkpoint does not hold the "
            "pooling ratios, so AASIST's were taken; for others, build asvadv.models.AASIST in a "
            "function, and give that to --model."
        )
    model, kind = (AASIST.light(), "AASIST-L") if is_light else (AASIST(channels, dims), "AASIST")
    fill(model, state, path, "AASIST")
    described = f"{kind} ({path.name})"
    return LoadedModel(
        model.eval(), "aasist", notes=notes, description=described, sample_rate=16000
    )
