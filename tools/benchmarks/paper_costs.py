"""Each recipe's `paper` preset in core-hours and memory, from its models' costs for one utterance.

Inputs are noise of the corpus's mean length. An attack is counted as if nothing ever fell to it.
Usage: OMP_NUM_THREADS=1 python tools/benchmarks/paper_costs.py
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import timing
import torch
from torch import Tensor, nn

from asvadv.attacks.freeze import frozen
from asvadv.brains.vocoder import Contest
from asvadv.experiment.settings import Settings

RECIPES = Path(__file__).parents[2] / "recipes"
# The ensemble's gradient steps with many classes, with two, and with gates. A query is half a step.
MANY, TWO, GATED = 5921 + 500, 4501 + 500, 2801 + 500
# On spectra there is no logarithm to soften, and so no long runs.
TWO_ON_SPECTRA = 401 + 500


class Cost(NamedTuple):
    """Of one example in one forward and backward pass."""

    seconds: float
    megabytes: float


class Line(NamedTuple):
    title: str
    passes: list[tuple[float, Cost]]
    batch: int


def cost(work: Callable[[], Any], batch: int) -> Cost:
    megabytes = timing.added_megabytes(work)
    return Cost(min(timing.seconds_of(work) for _ in range(2)) / batch, megabytes / batch)


def training(model: nn.Module, inputs: Any, *more: Any) -> Cost:
    def step() -> None:
        model.train()(inputs, *more).sum().backward()

    step()  # the weights' gradients do not grow with the batch
    return cost(step, len(_tensors(inputs)[0]))


def attacking(model: nn.Module, inputs: Any) -> Cost:
    leaves = [each.requires_grad_() for each in _tensors(inputs)]
    with frozen(model):
        return cost(lambda: torch.autograd.grad(model(inputs).sum(), leaves), len(leaves[0]))


def audio(seconds: float, batch: int = 4) -> Tensor:
    return 0.1 * torch.randn(batch, int(16000 * seconds))


def clip(seconds: float, frame_rate: float, batch: int = 4) -> dict[str, Tensor]:
    frames = torch.rand(batch, int(seconds * frame_rate), 3, 160, 160)
    return {"audio": audio(seconds, batch), "video": frames}


def built(recipe: str, key: str, system: str) -> dict[str, Any]:
    return Settings(RECIPES / recipe / "hparams", "paper").section(key, system).build().keywords


def librispeech() -> Iterator[Line]:
    model = built("LibriSpeech", "train", "hat10")["model"](n_classes=251)
    learn, attack = training(model, audio(5, 16)), attacking(model, audio(5, 16))
    crops, tests, whole = 200 * 25_685, 2_854, attacking(model, audio(12.7, 8))
    yield Line("training hat10", [(2 * crops, learn), (10.5 * crops, attack)], 256)
    yield Line("training all nine", [(17 * crops, learn), (73 * crops, attack)], 256)
    yield Line("Table 1", [(5 * 121 * tests, whole)], 16)
    yield Line("stages 4 to 10", [((5 * (700 + MANY) + 300) * tests, whole)], 16)


def asvspoof() -> Iterator[Line]:
    for name, system in ("SENet12", "standard"), ("VGG", "vgg_standard"):
        model = built("ASVspoof2019", "train", system)["model"](n_classes=2)
        spectra = partial(torch.randn, 2 if name == "VGG" else 8, 600, 257)
        learn, attack, examples = (
            training(model, spectra()),
            attacking(model, spectra()),
            20 * 25_380,
        )
        yield Line(f"training {name}", [(2 * examples, learn), (10.5 * examples, attack)], 64)
        yield Line(f"stages 5 and 6, {name}, no ensemble", [(2 * 200 * 24_844, attack)], 32)
        yield Line(f"the ensemble, {name}", [(8 * (TWO + TWO_ON_SPECTRA) * 24_844, attack)], 1)


def voxceleb() -> Iterator[Line]:
    def encoder(system: str) -> nn.Module:
        return built("VoxCeleb1", "train", system)["encoder"]()

    crops, trials, attack = 50 * 148_642, 37_720, attacking(encoder("standard"), audio(8.2))
    yield Line("training the verifier", [(crops, training(encoder("standard"), audio(2, 8)))], 128)
    yield Line("BIM in stages 4 and 6", [(6 * 20 * trials, attack)], 8)
    yield Line("the ensemble in stage 4", [(4 * TWO * trials, attack)], 1)
    parts = built("VoxCeleb1", "train_vocoder", "vocoder")
    contest = Contest(parts["vocoder"](), parts["discriminator"]())
    yield Line("training the vocoder", [(8e6, training(contest, audio(1.25, 1), 4.0))], 8)
    through = attacking(contest.vocoder, audio(8.2, 1))
    yield Line("stages 6 and 7, the vocoder", [(2 * trials + 2 * 2000 * 40, through)], 8)
    yield Line(
        "the ensemble in stage 7, the vocoder", [(2 * 2000 * (8 * (GATED - 500) + 500), through)], 1
    )
    models = [encoder(system) for system in ("opv", "mv")]
    learn = [(crops, training(each, clip(2, each.frame_rate))) for each in models]
    yield Line("training opv and mv", learn, 128)
    steps = 4000 * 8 * 3 * 61
    matrix = [(steps, attacking(each, clip(8.2, each.frame_rate, 1))) for each in models]
    yield Line("stage 12, opv and mv", matrix, 8)


def btas() -> Iterator[Line]:
    models = {
        system: built("BTAS", "train", system)["model"]()
        for system in ("lcnn", "lstm", "lcnn_fusion", "lstm_fusion")
    }
    examples, fused = 3 * 20 * 43_553, [models["lcnn_fusion"], models["lstm_fusion"]]
    heard = [(examples, training(models[name], audio(1, 16))) for name in ("lcnn", "lstm")]
    yield Line("training lcnn and lstm", heard, 64)
    yield Line(
        "training the fusion systems", [(examples, training(m, clip(1, 25))) for m in fused], 64
    )
    # A clip of 8 s is screened second by second, as it is and squeezed.
    joint = [(16 * 400 * 3 * GATED, attacking(model, clip(1, 25))) for model in fused]
    yield Line("stage 12, the fusion systems' screens", joint, 16)


def _tensors(inputs: Any) -> list[Tensor]:
    return list(inputs.values()) if isinstance(inputs, dict) else [inputs]


def main() -> None:
    timing.set_up()
    for recipe in librispeech, asvspoof, voxceleb, btas:
        rows = [
            [
                title,
                ", ".join(f"{1000 * each.seconds:.3g}" for _, each in passes),
                f"{sum(count * each.seconds for count, each in passes) / 3600:.0f}",
                f"{batch * max(each.megabytes for _, each in passes) / 1000:.1f}",
            ]
            for title, passes, batch in recipe()
        ]
        print()
        timing.print_table([recipe.__name__, "ms a pass", "core-hours", "GB for a batch"], rows)


if __name__ == "__main__":
    main()
