import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode

from asvadv.models import LocalAttention


def plain_loop(attention, queries, values):
    """One example, step by step and frame by frame."""
    contexts, weights = [], []
    for step, query in enumerate(queries):
        centre = min(step // attention.stride, len(values) - 1)
        window = range(centre - attention.window, centre + attention.window + 1)
        scores = {
            frame: attention.score.weight[0]
            @ torch.tanh(
                attention.query.weight @ query
                + attention.key.weight @ values[frame]
                + attention.key.bias
            )
            for frame in window
            if 0 <= frame < len(values)
        }
        total = sum(score.exp() for score in scores.values())
        shares = {frame: score.exp() / total for frame, score in scores.items()}
        contexts.append(sum(share * values[frame] for frame, share in shares.items()))
        weights.append(torch.stack([shares.get(frame, 0 * total) for frame in window]))
    return torch.stack(contexts), torch.stack(weights)


@given(st.integers(1, 14), st.integers(1, 6), st.integers(0, 3), st.integers(1, 4), st.data())
def test_it_equals_a_plain_loop_edges_and_padding_included(steps, frames, window, stride, data):
    attention = LocalAttention(3, 2, 5, window, stride).double()
    queries, values = torch.randn(2, steps, 3).double(), torch.randn(2, frames, 2).double()
    counts = [frames, data.draw(st.integers(1, frames))]
    lengths = torch.tensor(counts) / frames
    values.requires_grad_()
    found = attention(queries, values, lengths)
    expected = [plain_loop(attention, queries[n], values[n, : counts[n]]) for n in range(2)]
    contexts, weights = (torch.stack(each) for each in zip(*expected, strict=True))
    assert torch.allclose(found[0], contexts) and torch.allclose(found[1], weights)
    gradients = [torch.autograd.grad(c.square().sum(), values)[0] for c in (found[0], contexts)]
    assert torch.allclose(*gradients)
    windows = attention.windows(values, steps, lengths)
    stepwise = [attention.attend(queries[:, n], windows[n])[0] for n in range(steps)]
    assert torch.allclose(torch.stack(stepwise, 1), contexts)


def test_its_work_is_linear_in_the_length():
    def operations(frames):
        with FlopCounterMode(display=False) as counter:
            LocalAttention(8, 8)(torch.randn(1, 4 * frames, 8), torch.randn(1, frames, 8))
        return counter.get_total_flops()

    assert operations(500) == 10 * operations(50) > 0
