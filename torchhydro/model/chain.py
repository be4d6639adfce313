"""The layers of a config, applied one after another to a stack of components."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchhydro.config.parts import LayerConfig
from torchhydro.config.schema import ModelConfig
from torchhydro.errors import TorchHydroError, did_you_mean
from torchhydro.layers.base import Layer
from torchhydro.layers.learnable_ssa import LearnableSSA


class ChainStep(nn.Module):
    """One layer in a chain: `(..., component, time)` in and out."""

    def __init__(self, config: LayerConfig, incoming: list[str], must_add_up: bool) -> None:
        super().__init__()
        self.config, self.incoming = config, incoming
        self.layer: Layer = config.load_class()(**config.settings)
        parts = self.layer.names
        self.add_remainder = must_add_up and parts is not None and not self.layer.additive
        if parts is not None and self.add_remainder:
            # Before the last, which stays the smooth component for `keep` and `merge_details`.
            parts = [*parts[:-1], "remainder", parts[-1]]
        everything = list(range(len(incoming)))
        default = everything if parts is None else [0]
        self.acts_on = _positions(config.components, incoming, f"components of {config.type}") or default

        names = []
        for position, name in enumerate(incoming):
            if parts is None or position not in self.acts_on:
                names.append(name)
            else:
                clash = len(self.acts_on) > 1 or set(parts) & (set(incoming) - {name})
                names += [f"{name}.{part}" if clash else part for part in parts]
        self.keep = _positions(config.keep, names, f"keep of {config.type}")
        self.names = [names[position] for position in self.keep] if self.keep else names

    def forward(self, stack: Tensor, stream: bool = False) -> Tensor:
        pieces = list(stack.split(1, dim=-2))
        for position in self.acts_on:
            signal = stack[..., position, :]
            result = self.layer.stream(signal) if stream else self.layer(signal)
            if self.layer.names is None:
                result = result.unsqueeze(-2)
            elif self.add_remainder:
                remainder = (signal - result.sum(-2)).unsqueeze(-2)
                result = torch.cat([result[..., :-1, :], remainder, result[..., -1:, :]], dim=-2)
            pieces[position] = result
        return self.joined(pieces)

    def joined(self, pieces: list[Tensor]) -> Tensor:
        stack = torch.cat(pieces, dim=-2) if len(pieces) > 1 else pieces[0]
        return stack[..., self.keep, :] if self.keep else stack


class _Weighing(ChainStep):
    """A `LearnableSSA` step that is given the components which its `decomposition` has already made."""

    def __init__(self, step: ChainStep, layer: LearnableSSA) -> None:
        super().__init__(step.config, step.incoming, must_add_up=False)
        self.layer: LearnableSSA = layer
        fixed = {"type": "ssa", "window": layer.window, "groups": layer.components.groups, "components": self.acts_on}
        self.decomposition = ChainStep(LayerConfig.model_validate(fixed), step.incoming, must_add_up=False)

    def forward(self, stack: Tensor, stream: bool = False) -> Tensor:
        sizes = [self.layer.rank + 1 if at in self.acts_on else 1 for at in range(len(self.incoming))]
        pieces = enumerate(stack.split(sizes, dim=-2))
        return self.joined([self.layer.weigh(piece) if at in self.acts_on else piece for at, piece in pieces])


class Chain(nn.Module):
    """Its leading layers without trainable parameters are `frozen`: their output is computed once, not each epoch."""

    def __init__(self, config: ModelConfig, trainable: bool = True) -> None:
        super().__init__()
        self.names = ["signal"]
        links = []
        for layer in config.layers or []:
            links.append(ChainStep(layer, self.names, must_add_up=config.combine != "joint"))
            self.names = links[-1].names
        self.links = nn.ModuleList(links) if trainable else nn.ModuleList(links).requires_grad_(False)
        first_learning = next(
            (at for at, link in enumerate(links) if any(one.requires_grad for one in link.parameters())), len(links)
        )
        self.frozen, self.trainable = links[:first_learning], links[first_learning:]
        # A user's subclass may have a forward of its own, which this short cut would pass over.
        if self.trainable and type(first := self.trainable[0].layer) is LearnableSSA:
            self.trainable[0] = weighing = _Weighing(self.trainable[0], first)
            self.frozen.append(weighing.decomposition)

    @property
    def layers(self) -> list[Layer]:
        return [link.layer for link in [*self.frozen, *self.trainable]]

    def steps_read(self, wanted: int, window: int) -> int:
        """How many steps of the frozen layers' output it takes to give the newest `wanted` steps of the chain's."""
        return wanted if all(isinstance(link, _Weighing) for link in self.trainable) else window

    def forward(self, signal: Tensor) -> Tensor:
        return apply_layers([*self.frozen, *self.trainable], signal.unsqueeze(-2))


def apply_layers(links: Sequence[ChainStep], stack: Tensor, stream: bool = False) -> Tensor:
    for link in links:
        stack = link(stack, stream)
    return stack


def total_lookback(layers: Sequence[Layer]) -> int | None:
    lookbacks = [layer.lookback for layer in layers]
    return None if None in lookbacks else sum(lookback or 0 for lookback in lookbacks)


def _positions(chosen: list[int | str] | None, names: list[str], key: str) -> list[int]:
    positions = set()
    for entry in chosen or []:
        if isinstance(entry, str) and entry in names:
            positions.add(names.index(entry))
        elif isinstance(entry, int) and -len(names) <= entry < len(names):
            positions.add(entry % len(names))
        else:
            raise TorchHydroError(
                f"model.layers, {key}: there is no component {entry}. {did_you_mean(str(entry), names)}"
            )
    return sorted(positions)
