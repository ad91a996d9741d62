"""AASIST's layers on graphs. Nodes are ``(batch, nodes, dims)``, and all are connected."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _attention_vector(dims: int) -> nn.Parameter:
    return nn.Parameter(nn.init.xavier_normal_(torch.empty(dims, 1)))


class _Attention(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.att_proj = nn.Linear(inputs, outputs)
        self.proj_with_att = nn.Linear(inputs, outputs)
        self.proj_without_att = nn.Linear(inputs, outputs)
        self.bn = nn.BatchNorm1d(outputs)
        self.dropout = nn.Dropout(0.2)

    def edges(self, nodes: Tensor) -> Tensor:
        return self.att_proj(nodes[:, :, None] * nodes[:, None]).tanh()

    def updated(self, nodes: Tensor, affinity: Tensor) -> Tensor:
        mixed = self.proj_with_att(affinity.softmax(2) @ nodes) + self.proj_without_att(nodes)
        return F.selu(self.bn(mixed.flatten(0, 1)).view_as(mixed))


class GraphAttention(_Attention):
    """Attention among nodes of one kind."""

    temperature = 2.0

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.att_weight = _attention_vector(outputs)

    def forward(self, nodes: Tensor) -> Tensor:
        nodes = self.dropout(nodes)
        return self.updated(nodes, (self.edges(nodes) @ self.att_weight)[..., 0] / self.temperature)


class HeterogeneousAttention(_Attention):
    """Attention among temporal and spectral nodes, with a master node that reads them all."""

    temperature = 100.0

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        self.proj_type1, self.proj_type2 = nn.Linear(inputs, inputs), nn.Linear(inputs, inputs)
        self.att_projM = nn.Linear(inputs, outputs)
        self.proj_with_attM = nn.Linear(inputs, outputs)
        self.proj_without_attM = nn.Linear(inputs, outputs)
        self.att_weight11, self.att_weight12, self.att_weight22, self.att_weightM = (
            _attention_vector(outputs) for _ in range(4)
        )

    def forward(self, temporal: Tensor, spectral: Tensor, master: Tensor) -> list[Tensor]:
        count = temporal.shape[1]
        nodes = self.dropout(torch.cat([self.proj_type1(temporal), self.proj_type2(spectral)], 1))
        # A pair takes the vector for its number of spectral nodes: 0, 1 or 2.
        is_spectral = (torch.arange(nodes.shape[1], device=nodes.device) >= count).long()
        vectors = torch.stack([self.att_weight11, self.att_weight12, self.att_weight22])[..., 0]
        affinity = (self.edges(nodes) * vectors[is_spectral[:, None] + is_spectral]).sum(3)
        to_master = self.att_projM(nodes * master).tanh() @ self.att_weightM / self.temperature
        read = self.proj_with_attM(to_master.softmax(1).transpose(1, 2) @ nodes)
        nodes = self.updated(nodes, affinity / self.temperature)
        return [nodes[:, :count], nodes[:, count:], read + self.proj_without_attM(master)]


class GraphPool(nn.Module):
    """Keeps the share of the nodes that score highest, in falling order, each times its score."""

    def __init__(self, dims: int, share: float) -> None:
        super().__init__()
        self.proj, self.dropout, self.share = nn.Linear(dims, 1), nn.Dropout(0.3), share

    def forward(self, nodes: Tensor) -> Tensor:
        scores = self.proj(self.dropout(nodes)).sigmoid()
        kept = scores.topk(max(1, int(self.share * nodes.shape[1])), dim=1).indices
        return (nodes * scores).gather(1, kept.expand(-1, -1, nodes.shape[2]))
