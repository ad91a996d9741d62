"""A training step of the LibriSpeech recipe's systems, on 32 synthetic voices of 3 s.

Usage: python tools/benchmarks/training_step.py
"""

from functools import partial
from pathlib import Path

import timing
import torch
from attack_step import voices
from speechbrain.dataio.batch import PaddedBatch

from asvadv.brains import AdversarialBrain
from asvadv.experiment.settings import Settings

RECIPE = Path(__file__).parents[2] / "recipes/LibriSpeech/hparams"
ROUNDS = 15


class Classifier(AdversarialBrain):
    def compute_forward(self, batch: PaddedBatch, stage: object) -> torch.Tensor:
        return self.modules.model(batch.sig.data)

    def compute_objectives(
        self, logits: torch.Tensor, batch: PaddedBatch, _: object
    ) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(logits, batch.spk_id_encoded.data[:, 0])


def main() -> None:
    timing.set_up()
    batch = PaddedBatch(
        [{"sig": wav, "spk_id_encoded": torch.tensor([n])} for n, wav in enumerate(voices(32, 3))]
    )
    steps = {}
    for system in "standard", "pgd10_at", "hat10":
        train = Settings(RECIPE, "paper").section("train", system).build().keywords
        torch.manual_seed(0)
        modules, hparams = (
            {"model": train["model"](n_classes=251)},
            {"adversary": train["adversary"]},
        )
        brain = Classifier(modules, train["optimizer"], hparams, {"device": "cpu"})
        brain.on_fit_start()
        steps[system] = partial(brain.fit_batch, batch)
    memory = {system: timing.added_megabytes(step) for system, step in steps.items()}
    timings = timing.interleaved(steps, ROUNDS)
    rows = [
        [name, found, f"{found.median / timings['pgd10_at'].median:.2f}", f"{memory[name]:.0f}"]
        for name, found in timings.items()
    ]
    timing.print_table(["", "seconds", "of pgd10_at", "peak MB"], rows)


if __name__ == "__main__":
    main()
