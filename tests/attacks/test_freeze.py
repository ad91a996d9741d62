import contextlib
import copy

import pytest
import torch
from speechbrain.processing.features import InputNormalization
from torch import nn

from asvadv.attacks import BIM, PGD


class Recurrent(nn.Module):
    """All that an attack could disturb: statistics, dropout, and state kept even in eval mode."""

    def __init__(self):
        super().__init__()
        self.normalizer = InputNormalization()
        self.lstm = nn.LSTM(4, 8, num_layers=2, dropout=0.5, batch_first=True)
        self.head = nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 3))
        self.register_buffer("calls", torch.zeros(()))
        self.spy = lambda: None

    def forward(self, inputs, lengths=None):
        self.calls += 1
        self.spy()
        return self.head(self.lstm(self.normalizer(inputs, lengths))[0].mean(1))


@pytest.fixture
def used():
    model, inputs, labels = Recurrent(), torch.randn(6, 5, 4), torch.randint(3, (6,))
    model(inputs).sum().backward()
    return model, inputs, labels


def everything(model):
    return copy.deepcopy(
        {
            "state": dict(model.state_dict()),
            "modes": [module.training for module in model.modules()],
            "grads": [(p.grad, p.requires_grad) for p in model.parameters()],
            "statistics": [model.normalizer.glob_mean, model.normalizer.count, model.lstm.dropout],
        }
    )


@pytest.mark.parametrize("training", [False, True])
def test_an_lstm_is_attacked_without_dropout(used, training):
    model, inputs, labels = used
    point = inputs.clone().requires_grad_()
    loss = nn.functional.cross_entropy(model.eval()(point), labels)
    expected = inputs + 0.1 * torch.autograd.grad(loss, point)[0].sign()
    for _ in range(2):
        torch.testing.assert_close(BIM(0.1, 1)(model.train(training), inputs, labels), expected)


@pytest.mark.parametrize("fails", [False, True])
def test_the_model_is_left_as_it_was(used, fails):
    model, inputs, labels = used
    model.head[0].eval()
    model.head[2].bias.requires_grad_(False).grad = None
    before = everything(model)
    if fails:
        model.spy = lambda: 1 / int(model.calls - 4)
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        PGD(0.1, 5)(model, inputs, labels)
    torch.testing.assert_close(everything(model), before, rtol=0, atol=0)


def test_a_graph_built_before_the_attack_can_still_be_differentiated(used):
    model, inputs, labels = used
    loss = model(inputs).sum()
    PGD(0.1, 2)(model, inputs, labels)
    assert torch.autograd.grad(loss, model.lstm.weight_ih_l0)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_model_is_attacked_and_restored():
    model = torch.jit.script(nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 2)))
    inputs = torch.randn(3, 4)
    assert not torch.equal(PGD(0.1)(model, inputs, torch.zeros(3)), inputs)
    assert model.training and model.state_dict()["0.num_batches_tracked"] == 0


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("kind", ["frozen", "exported"])
def test_a_model_whose_mode_is_built_in_is_attacked_like_its_source(kind):
    model = nn.Sequential(nn.Linear(4, 4), nn.Dropout(), nn.Tanh(), nn.Linear(4, 2)).eval()
    inputs, labels = torch.randn(3, 4), torch.zeros(3)
    if kind == "frozen":
        built = torch.jit.freeze(torch.jit.script(model))
    else:
        built = torch.export.export(model, (inputs,)).module()
    before = getattr(built, "training", None)
    attack = BIM(0.1, 2)
    torch.testing.assert_close(attack(built, inputs, labels), attack(model, inputs, labels))
    assert getattr(built, "training", None) == before
