"""A fitted model as one `torch.export` program, from raw recent values to forecasts in real units."""

import warnings
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchhydro import registry
from torchhydro.errors import TorchHydroError
from torchhydro.export.origins import TracedOrigins, fewest_steps, season_tables
from torchhydro.export.traced import untraced
from torchhydro.model.model import TrainedModel
from torchhydro.model.prediction import Prediction

_LAYERS = ("modwt", "modwt_mra", "dwt", "atrous", "learnable_wavelet", "denoise", "ebayes", "ssa", "learnable_ssa")
_HEADS = ("mlp", "lstm", "linear")


def export_program(model: TrainedModel) -> tuple[torch.export.ExportedProgram, dict[str, Any]]:
    """The program, and a description of its inputs and outputs."""
    _refuse_unfit(model)
    program = _Program(deepcopy(model)).eval().requires_grad_(False)
    values = torch.ones(2, len(model.spec.variables), program.most_steps, dtype=torch.float64)
    keywords = {name: torch.ones(2, dtype=torch.int64) for name in program.keywords}
    batch = {0: torch.export.Dim("batch")}
    with torch.no_grad(), warnings.catch_warnings():
        # nn.LSTM keeps a second list of its own weights, which export takes for new state.
        warnings.filterwarnings("ignore", ".*_flat_weights")
        shapes = dict.fromkeys(["values", *keywords], batch)
        if model.root.export_steps:
            shapes["values"] = batch | {2: torch.export.Dim("steps", min=2)}
        exported = torch.export.export(program, (values,), keywords, dynamic_shapes=shapes, strict=False)
    # These would carry the paths of this machine to whoever is sent the file.
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
    return exported, program.description()


def _refuse_unfit(model: TrainedModel) -> None:
    config, head, network = model.config, model.config.model.head.type, model.local.network
    others = [layer.type for layer in config.model.layers or [] if layer.type not in _LAYERS]
    model.refuse_whole_series()
    if custom := [name for name in others if name not in registry.LAYERS] + sorted({head} - set(registry.HEADS)):
        why = f"{custom[0]} is not one of torchhydro's own parts"
    elif others:
        why = f"{others[0]} iterates, which a fixed graph cannot do. These layers export: {', '.join(_LAYERS)}"
    elif head not in _HEADS:
        how = "runs through the whole record from its start" if network.has_series_head else "is not a neural network"
        why = f"{head} {how}. The heads that export are {', '.join(_HEADS)}"
    elif not network.has_neural_head and len(model.spec.rivers) > 1:
        why = f"{head} is a separate model for each river. One river exports, as do many with mlp or lstm"
    else:
        return
    raise TorchHydroError(f"This model cannot be exported: {why}. `torchhydro predict` forecasts with it as it is.")


class _Program(nn.Module):
    """The model's own members, run on tensors."""

    def __init__(self, model: TrainedModel) -> None:
        super().__init__()
        self.model, self.weights = model, model.root.module()
        self.fewest_steps = fewest_steps(model.spec)
        self.most_steps = max(self.fewest_steps, model.root.export_steps)
        days, minutes = season_tables(model.spec)
        needs = {
            "day_of_year": days.size or model.root.export_steps,
            "minute_of_day": minutes.any(),
            "time": model.pretrained and model.pretrained.member.predictor.needs_time,
            "river": len(model.spec.rivers) > 1,
        }
        self.keywords = [name for name, needed in needs.items() if needed]

    def description(self) -> dict[str, Any]:
        spec = self.model.spec
        columns = [
            {"name": one.name, "unit": spec.units.get(one.name), "ahead": one.ahead + one.later}
            for one in spec.layout.columns
        ]
        return {
            "format": 1,
            "step": spec.step,
            "steps": self.most_steps,
            "fewest_steps": self.fewest_steps,
            "columns": columns,
            "keywords": self.keywords,
            "rivers": list(spec.rivers),
            "horizon": spec.config.horizon,
            "outputs": Prediction.column_names(spec.config.quantiles, []),
        }

    def forward(
        self,
        values: Tensor,
        day_of_year: Tensor | None = None,
        minute_of_day: Tensor | None = None,
        river: Tensor | None = None,
        time: Tensor | None = None,
    ) -> dict[str, Tensor]:
        river = values.new_zeros(values.shape[0], dtype=torch.int64) if river is None else river
        if self.model.root.export_steps:
            # A record of any length is cut to the most that is read, or made up to it with NaN.
            wanted = torch.arange(self.most_steps) + values.shape[-1]
            values = pad(values, (self.most_steps, 0), value=torch.nan).index_select(-1, wanted)
        origins = TracedOrigins(self.model.spec, values, day_of_year, minute_of_day, time, river)
        columns = self.model.predict(origins).columns(self.model.config.quantiles)
        return {name: untraced(column).masked_fill(origins.unusable, torch.nan) for name, column in columns.items()}
