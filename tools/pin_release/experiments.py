"""A tiny experiment of each recipe: one system finished, and another's training interrupted."""

import contextlib
import json
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from recordings import record_corpora
from stored import ROOT, Experiment, asvadv
from torch.nn.modules.module import register_module_forward_pre_hook

# Momentum makes the optimiser's state matter, and SGD does not magnify rounding as Adam does.
TRAINING = "--batch_size 4 --optimizer !name:torch.optim.SGD {lr: 0.01, momentum: 0.9}"
SUITE = "--ensemble {steps: 2, restarts: 0, rivals: 1, queries: 2, draws: 1}"
PLANS = {
    "LibriSpeech": {
        "hparams": f"""{TRAINING} {SUITE} --data !name:mine.prepare {{test_number: 1}}
            --model !name:mine.Net --epochs 4 --clean_epochs 1 --crops_per_epoch 8
            --crop_seconds 0.25 --white_box.steps [2] --iteration_sweep.steps [1, 2]
            --white_box.attacks.own
            !new:asvadv.attacks.PGD {{eps: 0.002, objective: !new:mine.LowerOwnLogit {{}}}}""",
        "data_root": "audio/flat",
        "systems": "standard fgsm_at",
        "finished": ["data", "train/standard", "white_box/standard", "audit/standard"],
        "interrupted": "train/fgsm_at",
        "later": ["white_box/fgsm_at", "iteration_sweep/standard"],
        "audit": f"--task sid --system standard --data {ROOT}/exp/LibriSpeech/data/test",
    },
    "ASVspoof2019": {
        "hparams": f"""{TRAINING} {SUITE} --corpus {{utterances: 4, seconds: 0.15}} --front_end
            !new:asvadv.features.LogPowerSpectrum {{n_fft: 64, window_samples: 64, frames: 12}}
            --model.channels [2, 2, 2, 2] --clean_epochs 2 --adversarial_epochs 3 --ramp_epochs 0
            --examples_per_epoch 8 --algorithm1.steps 2 --stronger.steps 2 --wave.steps 2""",
        "data_root": None,
        "systems": "standard pgd10_at",
        "finished": ["corpus", "data", "features", "train/standard", "feature_attacks/standard"],
        "interrupted": "train/pgd10_at",
        "later": ["feature_attacks/pgd10_at", "waveform_attacks/standard"],
        "audit": f"--task cm --system standard --data {ROOT}/exp/ASVspoof2019/data/test",
    },
    "VoxCeleb1": {
        "hparams": f"""{TRAINING} {SUITE} --encoder {{channels: [2, 2, 2, 2], dims: 8}}
            --xvector {{channels: 4, pooled_channels: 4, dims: 8}} --epochs 2 --crops_per_epoch 8
            --crop_seconds 0.25 --eps_lsb [20] --bim.steps 2 --max_attacked_trials 4
            --rates [0.2] --evade {{fpr: 0.2, max_trials: 2}} --evade.aware.steps 2
            --evade_eps_lsb [2]""",
        "data_root": "audio/speakers",
        "systems": "standard xvector",
        "finished": [
            "data",
            "train/standard",
            "score/standard",
            "attack/standard",
            "detect/standard/gaussian",
        ],
        "interrupted": "train/xvector",
        "later": ["score/xvector", "evade/standard/gaussian"],
        "audit": f"--task asv --system standard --data {ROOT}/exp/VoxCeleb1/data/test",
    },
    "BTAS": {
        "hparams": f"""{TRAINING} --seconds 0.25 --lcnn {{width: 2, dims: 4}} --lstm.hidden 2
            --epochs 2 --examples_per_epoch 8 --runs 1""",
        "data_root": "audio/AVspoof",
        "systems": "lstm lcnn",
        "finished": ["data", "train/lstm", "score/lstm"],
        "interrupted": "train/lcnn",
        "later": ["score/lcnn"],
        "audit": f"--task cm --system lstm --data {ROOT}/exp/BTAS/data/test",
    },
}


def store_experiments(checkout: Path, root: Path) -> dict[str, Any]:
    record_corpora(root / "audio")
    for name in PLANS:
        asvadv(root, f"recipe {name} {ROOT}/recipes/{name}")
    blocks = re.findall(r"```python\n(.*?)```", (checkout / "docs/extending.md").read_text(), re.S)
    (root / "recipes/LibriSpeech/mine.py").write_text("\n".join(blocks))
    sys.path.insert(0, str(root / "recipes/LibriSpeech"))
    return {name: store(root, name, dict(plan)) for name, plan in PLANS.items()}


def store(root: Path, name: str, plan: dict[str, Any]) -> dict[str, Any]:
    """The plan, with what the release makes of the stored experiment when it goes on."""
    plan["hparams"] = " ".join(plan["hparams"].split())
    plan["audit"] = (
        f"audit {plan['audit']} --model {ROOT}/exp/{name} --out {ROOT}/scratch "
        "--eps 0.002 --quick --max-samples 2 --device cpu --json"
    )
    experiment = Experiment(root, name, plan, root / "recipes")
    experiment.run("check-settings", *plan["finished"])
    training = experiment.folder / plan["interrupted"]
    with interrupted(lambda: any(training.rglob("save/CKPT*"))):
        assert experiment.call(plan["interrupted"]) == 130
    plan["stored_rows"] = experiment.report()
    kept = shutil.copytree(experiment.folder, root / "kept")
    plan["audit_rows"] = json.loads(asvadv(root, plan["audit"]))["rows"]
    plan["steps_left"], plan["weights_moved"] = experiment.resume()
    experiment.run(*plan["later"])
    plan["later_rows"] = experiment.report()
    shutil.rmtree(root / "scratch")
    shutil.rmtree(experiment.folder)
    kept.rename(experiment.folder)
    (experiment.folder / "report.html").unlink()  # it is large, and never read
    return plan


@contextlib.contextmanager
def interrupted(is_time: Callable[[], bool]) -> Iterator[None]:
    """Press Ctrl-C at the first forward pass after ``is_time`` comes true."""

    def press(*_: Any) -> None:
        if is_time():
            raise KeyboardInterrupt

    with register_module_forward_pre_hook(press):
        yield
