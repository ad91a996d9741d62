"""Entropic optimal transport between uniform distributions."""

import math

import torch
from torch import Tensor

_ITERATIONS_PER_CHECK = 5  # a convergence check synchronises a GPU


@torch.no_grad()
def sinkhorn_plan(cost: Tensor, regularization: float, iterations: int, tolerance: float) -> Tensor:
    """The ``(n, m)`` transport plan for ``cost``, by Sinkhorn's algorithm in the log domain.

    Columns sum to ``1 / m``. It stops once the row sums are within ``tolerance``
    of ``1 / n`` (L1 distance), or after ``iterations``.
    """
    rows, columns = cost.shape
    log_kernel = -cost / regularization
    column_potential = cost.new_zeros(1, columns)
    log_row_mass, log_column_mass = (cost.new_full((), -math.log(n)) for n in cost.shape)
    for iteration in range(iterations):
        scaled = log_kernel + (log_row_mass - _finite_logsumexp(log_kernel + column_potential, 1))
        column_potential = log_column_mass - _finite_logsumexp(scaled, 0)
        if iteration % _ITERATIONS_PER_CHECK == 0:
            row_sums = (scaled + column_potential).exp().sum(1)
            if (row_sums - 1 / rows).abs().sum() < tolerance:
                break
    return (scaled + column_potential).exp()


def _finite_logsumexp(values: Tensor, dim: int) -> Tensor:
    """As torch's, less its care for infinities, which is much of the time on a small matrix."""
    largest = values.amax(dim, True)
    return (values - largest).exp_().sum(dim, True).log_().add_(largest)
