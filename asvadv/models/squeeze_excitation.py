"""The residual block of the squeeze-and-excitation networks."""

from torch import Tensor, nn

from asvadv.models.folding import NormalizedConv2d
from asvadv.models.masking import MaskedBlock, through
from asvadv.padding import masked_mean


class GatedBlock(MaskedBlock):
    """``residual``'s channels, each scaled by a gate on their means, plus a shortcut."""

    def __init__(
        self,
        residual: nn.Module,
        inputs: int,
        outputs: int,
        stride: int,
        *,
        reduction: int,
        bias: bool,
    ) -> None:
        super().__init__()
        self.residual, self.time_stride = residual, stride
        squeezed = max(1, outputs // reduction)
        self.gate = nn.Sequential(
            nn.Linear(outputs, squeezed, bias=bias),
            nn.ReLU(),
            nn.Linear(squeezed, outputs, bias=bias),
            nn.Sigmoid(),
        )
        same_shape = stride == 1 and inputs == outputs
        self.shortcut = (
            nn.Identity() if same_shape else NormalizedConv2d(inputs, outputs, 1, stride)
        )

    def forward(self, inputs: Tensor, mask: Tensor | None = None) -> Tensor:
        residual, mask = through(self.residual, inputs, mask)
        # The backward pass of mean() would fill a whole tensor, in the slower layout.
        if mask is not None:
            means = masked_mean(residual.sum(2) / residual.shape[2], mask, 2)
        elif residual.element_size() == 2:
            return self._gated_by_rows(residual, self.shortcut(inputs))
        else:
            means = residual.sum((2, 3)) / (residual.shape[2] * residual.shape[3])
        gate = self.gate(means)[:, :, None, None]
        return self.shortcut(inputs).addcmul(residual, gate).relu_()

    def _gated_by_rows(self, residual: Tensor, shortcut: Tensor) -> Tensor:
        """The same over whole rows: in half precision, 16 channels cannot fill a CPU's vector."""
        _, channels, height, width = residual.shape
        rows, skipped = (each.permute(0, 2, 3, 1).flatten(2) for each in (residual, shortcut))
        means = rows.sum(1).unflatten(1, (width, channels)).sum(1) / (height * width)
        gated = skipped.addcmul(rows, self.gate(means).repeat(1, width)[:, None]).relu_()
        return gated.unflatten(2, (width, channels)).permute(0, 3, 1, 2)
