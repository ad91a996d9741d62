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
    for iteration in range(iterations):
        row_potential = -math.log(rows) - (log_kernel + column_potential).logsumexp(1, True)
        scaled = log_kernel + row_potential
        column_potential = -math.log(columns) - scaled.logsumexp(0, True)
        if iteration % _ITERATIONS_PER_CHECK == 0:
            row_sums = (scaled + column_potential).exp().sum(1)
            if (row_sums - 1 / rows).abs().sum() < tolerance:
                break
    return (scaled + column_potential).exp()
