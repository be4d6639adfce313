"""Layers and heads as one module, from a batch to the heads' raw output."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchhydro.config import Config
from torchhydro.data.panel import InputLayout
from torchhydro.heads.base import SeriesHead, SolvedHead
from torchhydro.model.attribute_embedding import AttributeEmbedding
from torchhydro.model.chain import Chain, apply_layers
from torchhydro.model.features import Batch

_RIVER_FEATURES = 16


def make_chain(config: Config) -> Chain:
    """Layers learn only where a gradient reaches them window by window."""
    return Chain(config.model, config.model.head.load_class().differentiable and config.protocol == "causal")


def _block_means(memory: int, lags: int) -> Tensor:
    """`(memory + lags, step)`: averages over blocks that shorten towards the present, then each lag as it is."""
    ages = [memory]
    while ages[-1]:
        ages.append(ages[-1] * 3 // 5)
    blocks = [torch.full((older - newer, 1), 1 / (older - newer)) for older, newer in pairwise(ages)]
    return torch.block_diag(*blocks, torch.eye(lags))


class Encoder(nn.Module):
    """One column's way to the head: the layers that learn, then the lags, merged, chosen, summed and standardized."""

    blocks: Tensor | None
    centre: Tensor
    spread: Tensor

    def __init__(self, config: Config, lags: int, chosen: list[int] | None) -> None:
        super().__init__()
        self.chain = make_chain(config)
        memory = config.model.memory
        self.register_buffer("blocks", _block_means(memory, lags) if memory else None, persistent=False)
        self.lags = lags
        self.steps = lags if self.blocks is None else self.blocks.shape[1]
        self.chosen = chosen
        self.merges = config.model.merge_details and len(self.chain.names) > 2
        self.sums = config.model.combine == "sum"
        names = ["details", self.chain.names[-1]] if self.merges else self.chain.names
        self.names = [names[position] for position in chosen] if chosen else names
        self.width = 1 if self.sums else len(self.names)
        self.register_buffer("centre", torch.zeros(self.width, 1))
        self.register_buffer("spread", torch.ones(self.width, 1))

    def candidates(self, stack: Tensor) -> Tensor:
        stack = apply_layers(self.chain.trainable, stack)
        stack = stack[..., -self.lags :] if self.blocks is None else stack[..., -len(self.blocks) :] @ self.blocks
        return torch.cat([stack[:, :-1].sum(1, keepdim=True), stack[:, -1:]], dim=1) if self.merges else stack

    def components(self, stack: Tensor) -> Tensor:
        stack = self.candidates(stack)
        stack = stack[:, self.chosen] if self.chosen else stack
        return stack.sum(1, keepdim=True) if self.sums else stack

    def forward(self, stack: Tensor) -> Tensor:
        return (self.components(stack) - self.centre) / self.spread


class Network(nn.Module):
    """A head that learns by descent serves all rivers and is told which it sees; other heads are fitted per river.

    With inputs known ahead, each lead has its own view of the features, without the values dated after it. A
    solved head is fitted to each view. One that learns by descent learns all leads in one pass on the fullest view,
    and forecasts with a pass on each.
    """

    encoders: Any
    heads: Any
    first_lead: Tensor
    memory: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(
        self,
        config: Config,
        layout: InputLayout,
        context: int,
        rivers: int,
        embed_rivers: bool,
        chosen: list[list[int]] | None,
    ) -> None:
        super().__init__()
        head_class = config.model.head.load_class()
        encoders = [
            Encoder(config, column.lags, chosen[at] if chosen else None) for at, column in enumerate(layout.columns)
        ]
        self.encoders = nn.ModuleList(encoders)
        self.has_neural_head = not issubclass(head_class, SolvedHead | SeriesHead)
        # A series head is a statistical model, which runs through the record from its start.
        self.has_series_head = issubclass(head_class, SeriesHead)
        self.heads_per_river: int = encoders[0].width if config.model.combine == "each" else 1
        self.dtype: torch.dtype = head_class.precision
        self.sequence: bool = head_class.reads_sequence
        later = [lead for column in layout.columns if column.later for lead in range(layout.horizon)]
        context += len(later)
        self.lead_views = layout.horizon if later else 1
        self.solved_lead_views = 1 if self.has_neural_head else self.lead_views
        self.register_buffer("centre", torch.zeros(context))
        self.register_buffer("spread", torch.ones(context))
        self.rivers, self.attributes = None, None
        if self.has_neural_head and config.data.attributes:
            self.attributes = AttributeEmbedding(rivers, len(config.data.attributes), _RIVER_FEATURES)
        elif self.has_neural_head and embed_rivers:
            self.rivers = nn.Parameter(0.3 * torch.randn(rivers, _RIVER_FEATURES))

        embedding_size = 0 if self.rivers is None and self.attributes is None else _RIVER_FEATURES
        features = context + embedding_size
        for encoder in encoders:
            features += encoder.width // self.heads_per_river * (1 if self.sequence else encoder.steps)
        first_lead = [0] * (features - len(later) - embedding_size) + later + [0] * embedding_size
        self.register_buffer("first_lead", torch.tensor(first_lead), persistent=False)
        self.register_buffer("memory", torch.zeros(features), persistent=bool(later))
        self.heads = nn.ModuleList(
            head_class(features, layout.horizon // self.solved_lead_views, **config.model.head.settings)
            for _ in range(self.heads_per_river * (1 if self.has_neural_head else rivers * self.lead_views))
        )
        if embedding_size:
            for head in self.heads:
                head.use_river_embedding(_RIVER_FEATURES)
        self.to(self.dtype)

    @property
    def needs_gradients(self) -> bool:
        return self.has_neural_head or any(weight.requires_grad for weight in self.encoders.parameters())

    def heads_of(self, river: int, view: int = 0) -> list[Any]:
        first = 0 if self.has_neural_head else (river * self.lead_views + view) * self.heads_per_river
        return [self.heads[first + group] for group in range(self.heads_per_river)]

    def head_inputs(self, batch: Batch) -> list[Tensor]:
        """What each of a river's heads is given."""
        stacks = [encoder(stack) for encoder, stack in zip(self.encoders, batch.stacks, strict=True)]
        context = (batch.context - self.centre) / self.spread
        if self.rivers is not None:
            context = torch.cat([context, nn.functional.embedding(batch.river, self.rivers)], dim=1)
        if self.attributes is not None:
            context = torch.cat([context, self.attributes(batch.river)], dim=1)
        if self.heads_per_river == 1:
            return [self._arrange(stacks, context)]
        return [
            self._arrange([stack[:, [group]] for stack in stacks], context) for group in range(self.heads_per_river)
        ]

    def _arrange(self, stacks: list[Tensor], context: Tensor) -> Tensor:
        if not self.sequence:
            return torch.cat([*(stack.flatten(1) for stack in stacks), context], dim=1)
        steps = max(stack.shape[-1] for stack in stacks)
        padded = [nn.functional.pad(stack, (steps - stack.shape[-1], 0)) for stack in stacks]
        return torch.cat([*padded, context.unsqueeze(-1).expand(-1, -1, steps)], dim=1).transpose(1, 2)

    def members(self, batch: Batch) -> Tensor:
        """`(member, rows, lead)`"""
        inputs = self.head_inputs(batch)
        if self.lead_views == 1 or (self.has_neural_head and self.training):
            return self._by_river(batch.river, 0, inputs)
        outputs = []
        for lead in range(self.lead_views):
            output = self._by_river(batch.river, lead, [self.mask_later_inputs(lead, x) for x in inputs])
            outputs.append(output[..., lead if self.has_neural_head else 0])
        return torch.stack(outputs, dim=-1)

    def mask_later_inputs(self, lead: int, x: Tensor) -> Tensor:
        """A head's input for a lead, counted from 0. In place of later values, the lead's own fades to the mean."""
        beyond = (self.first_lead - lead).clamp(min=0)
        return x.index_select(-1, torch.arange(len(beyond), device=x.device) - beyond) * self.memory**beyond

    def _by_river(self, rivers: Tensor, view: int, inputs: list[Tensor]) -> Tensor:
        if len(self.heads) == self.heads_per_river * self.solved_lead_views:
            return self._summed(0, view, inputs)
        output = inputs[0].new_zeros(1, len(rivers), self.heads[0].outputs)
        for river in rivers.unique().tolist():
            rows = rivers == river
            output[:, rows] = self._summed(river, view, [x[rows] for x in inputs])
        return output

    def _summed(self, river: int, view: int, inputs: list[Tensor]) -> Tensor:
        outputs = [head.members(x) for head, x in zip(self.heads_of(river, view), inputs, strict=True)]
        return sum(outputs[1:], start=outputs[0])

    def forward(self, batch: Batch) -> Tensor:
        return self.members(batch).mean(0)
