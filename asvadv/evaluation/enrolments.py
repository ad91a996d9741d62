"""A speaker's enrolment utterances, or their embeddings, as one row of a batch.

A row holds their number, their sizes, and then their values. Zeros may follow, so rows can be
padded to one width, and selected or repeated like any other input.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# A size takes two values, since a float holds whole numbers only up to 17 minutes of samples.
_BASE = 1 << 12


def pack(parts: Sequence[Tensor]) -> Tensor:
    """Vectors of any sizes, to ``(1, width)``."""
    values = torch.cat(list(parts))
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    header = [len(parts), *(digit for part in parts for digit in divmod(len(part), _BASE))]
    return torch.cat([values.new_tensor(header), values])[None]


def unpack(row: Tensor) -> list[Tensor]:
    start = 1 + 2 * int(row[0])
    sizes = [int(high) * _BASE + int(low) for high, low in row[1:start].view(-1, 2).tolist()]
    return list(row[start : start + sum(sizes)].split(sizes))
