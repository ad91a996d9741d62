"""The recipes' training loop: resuming it, and accumulating gradients."""

import inspect
import random
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from speechbrain.processing.features import InputNormalization
from speechbrain.utils.checkpoints import Checkpointer
from speechbrain.utils.epoch_loop import EpochCounter, EpochCounterWithStopper
from torch import nn
from torch.optim import lr_scheduler

from asvadv import AsvadvError
from asvadv.attacks import BIM, PGD
from asvadv.brains import AtomicCheckpointer, Muon
from asvadv.experiment.job import Options
from asvadv.steps.train.fitting import Schedule, own_batches

CONSTANT = partial(lr_scheduler.ConstantLR, factor=1.0)


class Noise(nn.Module):
    """Draws from each of the three global generators, as augmenters do."""

    def forward(self, inputs):
        size = 0.01 * (random.random() + np.random.rand())
        return inputs + size * torch.randn_like(inputs) if self.training else inputs


def train(folder, counter, *layers, killed_in=None, batch_size=4, accumulation=1, **hparams):
    """Trains as a new process would. Gives the weights, and the lines of the log."""
    torch.manual_seed(0)
    random.seed(killed_in), np.random.seed(killed_in)
    examples = [{"sig": torch.randn(1, 8), "class": torch.tensor([n % 2])} for n in range(18)]
    network = nn.Sequential(nn.Conv1d(1, 2, 3), *(make() for make in layers), nn.Flatten())
    network.append(nn.Linear(12, 2))

    def start_epoch(epoch):
        if epoch == killed_in:
            raise KeyboardInterrupt

    log = []
    job = SimpleNamespace(options=Options(folder), shared_folder=folder, say=log.append)
    fields = {"attack_input": "sig", "label": "class", "attack_label": "class"}
    hparams = {**fields, "lr_scheduler": CONSTANT, "start_epoch": start_epoch, "seed": 0} | hparams
    optimizer = hparams.pop("optimizer", partial(torch.optim.SGD, lr=0.1, momentum=0.9))
    schedule = Schedule(optimizer, CONSTANT, counter.limit, batch_size, 0.5, 0, accumulation)
    schedule.fit(job, network, examples, hparams | {"counter": counter})
    return network.state_dict(), [line.rpartition(",")[0] for line in log]


def stopper():
    """No epoch halves the loss, so the first stays the best, and the fourth is the last."""
    counter = EpochCounterWithStopper(20, 3, 0, "min")
    counter.min_delta = 0.5
    return counter


@pytest.mark.parametrize("kills", [[2], [3], [4], [2, 3, 4]])
def test_a_resumed_run_stops_early_where_an_unbroken_one_does(tmp_path, kills):
    weights, log = train(tmp_path / "whole", stopper())
    assert len(log) == 4
    for epoch in kills:
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path, stopper(), killed_in=epoch)
    resumed, rest = train(tmp_path, stopper())
    assert rest == log[kills[-1] - 1 :]
    torch.testing.assert_close(resumed, weights, rtol=0, atol=0)
    assert train(tmp_path, stopper())[1] == [], "killed after its last epoch, it is still done"


def test_a_checkpoint_without_the_patience_resumes_and_counts_anew(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, stopper(), killed_in=3)
    [path] = tmp_path.glob("save/*/CKPT.yaml")
    meta = yaml.safe_load(path.read_text())
    del meta["early_stopping"]
    path.write_text(yaml.dump(meta))
    assert [line.split()[1] for line in train(tmp_path, stopper())[1]] == [
        f"{epoch}/20" for epoch in (3, 4, 5, 6)
    ]


def test_speechbrain_reads_a_checkpoint_with_the_patience(tmp_path):
    counter, again = stopper(), stopper()
    next(counter), counter.update_metric(torch.tensor(0.5))
    AtomicCheckpointer(tmp_path, {"counter": counter}).save_checkpoint()
    Checkpointer(tmp_path, {"counter": again}).recover_if_possible()
    assert again.current == 1


@pytest.mark.parametrize(
    ("optimizer", "scheduler"),
    [
        (Muon, partial(lr_scheduler.ReduceLROnPlateau, patience=1, threshold=0.5)),
        (torch.optim.Adam, partial(lr_scheduler.CosineAnnealingLR, T_max=5)),
        (torch.optim.RAdam, partial(lr_scheduler.MultiStepLR, milestones=[1, 3])),
        (torch.optim.SGD, partial(lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=6)),
    ],
)
def test_all_other_state_is_resumed(tmp_path, optimizer, scheduler):
    layers = Noise, partial(nn.BatchNorm1d, 2), nn.Dropout
    settings = {"optimizer": partial(optimizer, lr=0.01), "lr_scheduler": scheduler}
    settings |= {"adversary": PGD(0.1, 1), "clean_epochs": 1, "accumulation": 2}
    weights, log = train(tmp_path / "whole", EpochCounter(5), *layers, **settings)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, EpochCounter(5), *layers, killed_in=3, **settings)
    resumed, rest = train(tmp_path, EpochCounter(5), *layers, **settings)
    assert rest == log[2:]
    torch.testing.assert_close(resumed, weights, rtol=0, atol=0)


def test_statistics_that_no_checkpoint_holds_are_refused(tmp_path):
    with pytest.raises(AsvadvError, match="global InputNormalization is not saved"):
        train(tmp_path, EpochCounter(1), InputNormalization)


@pytest.mark.parametrize("adversary", [None, BIM(0.1, 2)])
@pytest.mark.parametrize("whole", [8, 36])  # with examples left over, and with too few
def test_accumulated_batches_equal_a_large_one(tmp_path, adversary, whole):
    run = partial(train, adversary=adversary)
    large, log = run(tmp_path / "large", EpochCounter(3), batch_size=whole)
    halves, same = run(tmp_path / "halves", EpochCounter(3), batch_size=whole // 2, accumulation=2)
    torch.testing.assert_close(halves, large)
    assert same == log
    plain, _ = run(tmp_path / "plain", EpochCounter(3), batch_size=4)
    assert not torch.allclose(plain["0.weight"], large["0.weight"], atol=1e-3)


@given(st.integers(24, 100), st.sampled_from([1, 2, 3]), st.sampled_from([1, 2, 4]))
def test_a_step_takes_the_same_examples_however_it_is_split(examples, processes, factor):
    shares = [own_batches(examples, 24 // factor, n, processes, factor) for n in range(processes)]
    steps = [
        sorted(n for share in shares for batch in share[first : first + factor] for n in batch)
        for first in range(0, len(shares[0]), factor)
    ]
    assert steps == [list(range(first, first + 24)) for first in range(0, examples - 23, 24)]


def test_a_factor_too_large_for_an_epoch_is_refused():
    with pytest.raises(AsvadvError, match="lower grad_accumulation_factor"):
        own_batches(10, 2, 0, 1, 8)


@pytest.mark.parametrize(
    "kind", ["", "btas_", "countermeasure_", "encoder_", "recognizer_", "vocoder_"]
)
def test_every_training_step_can_accumulate(kind):
    module = import_module(f"asvadv.steps.{kind}training")
    for name in module.__all__:
        settings = inspect.signature(getattr(module, name)).parameters
        assert settings["grad_accumulation_factor"].default == 1
