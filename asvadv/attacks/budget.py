"""The set of inputs that an attacker may submit, for one modality."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from asvadv.devices import sent_to
from asvadv.errors import AsvadvError
from asvadv.padding import checked_lengths, length_mask

NORMS = ("linf", "l2")
Amount = float | Sequence[float] | Tensor


def per_example(amount: Amount, like: Tensor, name: str) -> Tensor:
    """One number or one for each example, shaped to broadcast against ``like``."""
    exact = torch.as_tensor(amount, dtype=torch.float64, device="cpu").reshape(-1)
    if len(exact) not in (1, len(like)):
        raise AsvadvError(f"{name} has {len(exact)} values for a batch of {len(like)}")
    rounded = exact.to(like.dtype)
    # Round down, or float32 would make 0.002 slightly more than 0.002.
    rounded = torch.where(rounded > exact, rounded.nextafter(torch.zeros_like(rounded)), rounded)
    return along_batch(sent_to(rounded, like.device).expand(len(like)), like)


def along_batch(values: Tensor, like: Tensor) -> Tensor:
    """``(batch,)`` values shaped to broadcast against ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def normalized(values: Tensor, order: int) -> Tensor:
    """Each example scaled to norm 1; zero stays zero."""
    # Scaling by the peak first keeps the squares of tiny gradients from underflowing.
    flat = values.flatten(1)
    peak = flat.abs().amax(1, keepdim=True)
    flat = flat / torch.where(peak > 0, peak, 1)
    return (flat / flat.norm(order, dim=1, keepdim=True).clamp_min(1)).reshape(values.shape)


class Budget:
    """A ball of radius ``eps`` around ``clean``, within ``bounds``, that spares padding.

    A clean value that is already out of bounds may stay so: ``eps`` is never exceeded.
    """

    def __init__(
        self,
        clean: Tensor,
        eps: Amount,
        norm: str,
        bounds: Sequence[float] | None,
        lengths: Tensor | None,
    ) -> None:
        self.clean = clean
        self.norm = norm
        self.eps = per_example(eps, clean, "eps")
        self.counts = None if lengths is None else checked_lengths(lengths, clean)
        self.lowest = self._edge(-1)
        self.highest = self._edge(1)
        if bounds is not None:
            self.lowest = self.lowest.clamp_min(bounds[0]).minimum(clean)
            self.highest = self.highest.clamp_max(bounds[1]).maximum(clean)

    def _edge(self, sign: int) -> Tensor:
        edge = self.clean + sign * self.without_padding(self.eps)
        rounded_outwards = (edge - self.clean).abs() > self.eps
        return torch.where(rounded_outwards, edge.nextafter(self.clean), edge)

    def without_padding(self, values: Tensor) -> Tensor:
        """``values`` with zeros at the padded steps."""
        if self.counts is None:
            return values
        mask = length_mask(self.counts, self.clean.shape[1])
        return values * mask.reshape(*mask.shape, *[1] * (self.clean.ndim - 2))

    def steepest(self, gradient: Tensor) -> Tensor:
        """The step of norm 1 that gains most."""
        if self.norm == "linf":
            return gradient.sign()
        return normalized(self.without_padding(gradient), 2)

    def project(self, candidate: Tensor) -> Tensor:
        """``candidate`` brought back within the budget."""
        if self.norm == "l2":
            change = self.without_padding(candidate - self.clean)
            size = along_batch(change.flatten(1).norm(dim=1), change)
            candidate = self.clean + change * torch.where(size > self.eps, self.eps / size, 1)
        return candidate.clamp(self.lowest, self.highest)

    def size(self, point: Tensor) -> Tensor:
        """The norm of each example's change, shaped like ``eps``."""
        order = 2 if self.norm == "l2" else torch.inf
        return along_batch((point - self.clean).flatten(1).norm(order, dim=1), point)

    def narrowed(self, eps: Tensor) -> "Budget":
        """With a radius for each example that is no larger than it was."""
        part = copy.copy(self)
        part.eps = eps
        part.lowest = self.lowest.maximum(part._edge(-1))
        part.highest = self.highest.minimum(part._edge(1))
        return part

    def random_point(self, generators: Sequence[torch.Generator] | None) -> Tensor:
        """A point drawn uniformly from the ball; a generator each makes examples independent."""
        if generators is None:
            noise = self._unit_noise(self.clean.shape, None, self.counts)
        else:
            noise = torch.zeros(self.clean.shape, dtype=self.clean.dtype)
            widths = [noise.shape[1]] * len(noise) if self.counts is None else self.counts.tolist()
            for row, width, generator in zip(noise, widths, generators, strict=True):
                row[:width] = self._unit_noise((1, width, *row.shape[1:]), generator, None)[0]
            noise = sent_to(noise, self.clean.device)
        return self.project(self.clean + self.eps * noise)

    def _unit_noise(
        self, shape: Sequence[int], generator: torch.Generator | None, counts: Tensor | None
    ) -> Tensor:
        device = self.clean.device if generator is None else generator.device
        noise = torch.empty(tuple(shape), dtype=self.clean.dtype, device=device)
        if self.norm == "linf":
            return noise.uniform_(-1, 1, generator=generator)
        noise.normal_(generator=generator)
        dimensions: Tensor | int = noise[0].numel()
        if counts is not None:
            noise = self.without_padding(noise)
            dimensions = counts * noise[0, 0].numel()
        radius = noise.new_empty(len(noise)).uniform_(generator=generator) ** (1 / dimensions)
        return normalized(noise, 2) * along_batch(radius, noise)

    def select(self, rows: Tensor) -> "Budget":
        """The budget of some of the examples."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(part, name, value[rows])
        return part
