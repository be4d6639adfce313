"""The losses of `training.loss`, and the validation scores of each epoch. All work on the target in its own units."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from torchhydro import registry
from torchhydro.errors import TorchHydroError, first_line
from torchhydro.training.examples import TrainingBatch
from torchhydro.training.prepared import PreparedData

# In training, a river's KGE is that of about this many of its latest rows. More would lag behind the weights.
_ROWS_FOR_KGE = 80
# KGE divides by the mean, which for a stage may be near zero. It counts as at least this many standard deviations.
_LEAST_MEAN = 0.01
_TINY = 1e-12


class Errors(NamedTuple):
    """Forecasts beside observations, in the target's units."""

    observed: Tensor
    """`(row, lead)`"""
    error: Tensor
    """`(seed, row, lead)`: the forecast less the observation."""
    weight: Tensor
    """`(row, lead)`: how many rows each stands for. It is 0 where nothing was observed."""
    river: Tensor
    """`(row,)`"""

    @classmethod
    def joined(cls, parts: Sequence["Errors"]) -> "Errors":
        observed, error, weight, river = zip(*parts, strict=True)
        return cls(torch.cat(observed), torch.cat(error, 1), torch.cat(weight), torch.cat(river))


class FlowLoss(nn.Module):
    """Turns a head's output back into the target's units, and scores it there by `training.loss`."""

    low: Tensor
    change: Tensor
    scaler: Tensor
    mean: Tensor
    spread: Tensor
    recent: Tensor

    def __init__(self, data: PreparedData) -> None:
        super().__init__()
        config, panel, network = data.config, data.features.panel, data.local.network
        self.settings, self.predicts_change = config.training, config.model.output == "change"
        self.name, scales = config.training.loss, [span.scale for span in panel.spans]
        # Wrapped, or a loss that is a torch module would be saved in checkpoints as a part of this one.
        self.own = partial(own) if self.name and (own := registry.find_function("loss", self.name)) else None
        self.scaling, self.cushion = scales[0].scalers[0].kind, scales[0].cushion
        end = data.training_end.to_datetime64()
        seen = [
            panel.observed[span.start : span.stop][panel.time[span.start : span.stop] < end] for span in panel.spans
        ]
        tables = {
            "low": [scale.low for scale in scales],
            "change": [scale.change for scale in scales],
            "scaler": [
                [getattr(scale.scalers[0], key) for key in ("floor", "knee", "centre", "spread")] for scale in scales
            ],
            "mean": [np.nanmean(values) for values in seen],
            "spread": [np.nanstd(values) for values in seen],
        }
        for name, table in tables.items():
            self.register_buffer(name, torch.tensor(np.array(table), dtype=network.dtype), persistent=False)
        if self.name == "kge":
            with torch.no_grad():
                seeds = len(network.members(data.features.batch(data.training.origins[:1])))
            self.register_buffer("recent", torch.zeros(len(scales), seeds, 6, dtype=network.dtype))

    def errors(self, output: Tensor, batch: TrainingBatch) -> Errors:
        """From a head's `(seed, row, lead)` output. It undoes `NetworkMember.encode`, with a gradient."""
        river, known = batch.features.river, batch.weight > 0
        output = output.to(batch.target.dtype)
        if self.predicts_change:
            last = batch.features.last
            assert last is not None
            height = (last - self.low[river, None]).clamp(min=0) + self.cushion * self.change[river, :1]
            observed, error = last + batch.target * height, (output - batch.target) * height
        else:
            observed = self._unscaled(batch.target, river)
            error = self._unscaled(output, river) - observed
        return Errors(observed, error.where(known, 0), known * batch.importance, river)

    def forward(self, errors: Errors) -> Tensor:
        """The loss. In training mode the rows are a batch, and otherwise a whole period."""
        if self.own:
            return self._users_loss(errors)
        if self.name == "kge":
            return self._kge_loss(errors)
        error, change = errors.error, self.change[errors.river]
        if self.name == "mse":
            # One divisor for all rivers and leads moves no optimum, and suits the loss to gradient clipping.
            losses = error.square() / self.change.square().mean()
        elif self.name == "nse":
            losses = (error / self.spread[errors.river, None]).square()
        elif self.name == "pinball":
            losses = error / change * ((error > 0).to(error) - self.settings.pinball_level)
        else:
            losses = huber_loss(error / change, torch.zeros_like(error), reduction="none", delta=self.settings.huber)
        return (errors.weight * losses).mean()

    def scores(self, errors: Errors) -> dict[str, Tensor]:
        """The median NSE and KGE of the rivers whose observations vary, from the errors of one forecast."""
        sums = self._sums(errors)
        nse, kge, varies = self._nse_and_kge(sums / sums[..., :1].clamp(min=_TINY))
        return {"nse": nse[varies].quantile(0.5), "kge": kge[varies].quantile(0.5)} if varies.any() else {}

    def _unscaled(self, scaled: Tensor, river: Tensor) -> Tensor:
        floor, knee, centre, spread = self.scaler[river, :, None].unbind(1)
        bent = scaled * spread + centre
        if self.scaling == "log":
            bent = bent.sign() * bent.abs().clamp(max=20).expm1()
        elif self.scaling == "sqrt":
            bent = bent * bent.abs()
        return bent * knee + floor

    def _sums(self, errors: Errors) -> Tensor:
        """`(river, seed, 6)`: weighted sums of 1, o, o², e, e² and eo, for standardised observations and errors."""
        spread = self.spread[errors.river, None]
        error = errors.error / spread
        observed = ((errors.observed - self.mean[errors.river, None]) / spread).expand_as(error)
        terms = [torch.ones_like(error), observed, observed.square(), error, error.square(), error * observed]
        by_row = (torch.stack(terms, -1) * errors.weight[..., None]).sum(2).transpose(0, 1)
        return by_row.new_zeros(len(self.mean), *by_row.shape[1:]).index_add(0, errors.river, by_row)

    def _nse_and_kge(self, means: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each is `(river, seed)`, from `_sums` over their count. The third says where the observations vary."""
        _, observed, observed_square, bias, mse, product = means.unbind(-1)
        variance = observed_square - observed.square()
        varies = variance > 1e-5 * observed_square
        variance = variance.where(varies, 1)
        with_error = product - bias * observed
        forecast_variance = (variance + 2 * with_error + mse - bias.square()).clamp(min=1e-6 * variance.detach())
        correlation = (variance + with_error) / (variance * forecast_variance).sqrt()
        mean = (observed + (self.mean / self.spread)[:, None]).abs().clamp(min=_LEAST_MEAN)
        distance = (correlation - 1) ** 2 + ((forecast_variance / variance).sqrt() - 1) ** 2 + (bias / mean) ** 2
        return 1 - mse / variance, 1 - (distance + _TINY).sqrt(), varies

    def _kge_loss(self, errors: Errors) -> Tensor:
        """1 - KGE, averaged over the rivers by their rows.

        A batch has too few rows of a river to give its KGE, and one flood would decide it. So in training the value
        comes from running moments, and the gradient is the batch's effect on those.
        """
        sums = self._sums(errors)
        count = sums[..., :1].detach()
        means = sums / count.clamp(min=_TINY)
        if self.training:
            self.recent.mul_((-count / (_ROWS_FOR_KGE * errors.weight.shape[1])).exp()).add_(sums.detach())
            means = means - means.detach() + self.recent / self.recent[..., :1].clamp(min=_TINY)
        _, kge, varies = self._nse_and_kge(means)
        share = count[..., 0] * varies
        return (share * (1 - kge)).sum() / share.sum().clamp(min=_TINY)

    def _users_loss(self, errors: Errors) -> Tensor:
        assert self.own is not None
        known = errors.weight > 0
        observed = errors.observed[known]
        try:
            loss = torch.stack([self.own(observed, observed + error[known]).reshape(()) for error in errors.error])
            if errors.error.requires_grad and not loss.requires_grad:
                raise TypeError("its result has no gradient")
        except Exception as error:
            raise TorchHydroError(
                f"The loss '{self.name}' failed ({type(error).__name__}: {first_line(error)}). It must take two torch "
                "tensors, (observed, predicted), and return a tensor of one value."
            ) from error
        return loss.mean()
