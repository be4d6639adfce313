"""Each river's intervals and its members' shares, from its validation errors."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from torchhydro.data.calendar import step_days
from torchhydro.evaluation.intervals import Calibration, Errors, optimism
from torchhydro.model.members.calibrated import Calibrated
from torchhydro.model.members.pretrained import PretrainedMember
from torchhydro.model.members.pretrained_blend import PretrainedBlend
from torchhydro.model.members.reference_blend import ReferenceBlend
from torchhydro.model.model import PretrainedPart, TrainedModel
from torchhydro.model.origins import RiverOrigins
from torchhydro.model.prediction import Prediction
from torchhydro.model.tables import as_table, joined_tables, refuse_non_finite
from torchhydro.training import shares
from torchhydro.training.prepared import PreparedData

log = logging.getLogger("torchhydro")

_FEWEST_ERRORS = 5
# A shorter validation period may hold no flood or no drought, so training errors join it, enlarged to match it.
_DAYS_THAT_SUFFICE = 700

# Of each river's training rows and of all rivers', at most so many are searched for floods.
_FLOOD_ROWS, _ALL_FLOOD_ROWS = 30_000, 300_000


def calibrate(
    data: PreparedData, blend: ReferenceBlend, pretrained: PretrainedMember | None
) -> tuple[TrainedModel, pd.DataFrame]:
    """The model that a trained network and any pretrained member make, and its forecasts of the validation period."""
    config, panel, rivers = data.config, data.features.panel, len(blend.spec.rivers)
    part = None
    if pretrained is not None:
        mean_shares = np.tile(np.array(pretrained.predictor.usual_shares[:-1], np.float32), (rivers, config.horizon, 1))
        member = replace(pretrained, tuned_shares=np.full(rivers, shares.TUNED_SHARES[0], np.float32))
        part = PretrainedPart(member, mean_shares, np.zeros(rivers, np.float32))
    # The model's calibrations and shares are filled in below, before anyone else sees it.
    model = TrainedModel(
        blend.spec,
        blend.references,
        local=blend.local,
        reference_shares=blend.learnt_shares,
        calibrations=[],
        pretrained=part,
    )
    names = [*Prediction.column_names(config.quantiles, []), *blend.references]
    nothing = np.zeros((0, config.horizon))
    empty = as_table(panel, np.zeros(0, int), dict.fromkeys(names, nothing), nothing > 0)
    return model, joined_tables(empty, _calibrate_rivers(model, blend, data), len(data.validation) * config.horizon)


def _calibrate_rivers(model: TrainedModel, blend: ReferenceBlend, data: PreparedData) -> Iterator[pd.DataFrame]:
    """Yields each river's validation forecasts. One river is finished before the next, so it needs a single pass."""
    panel, periods, part, spec = data.features.panel, data.periods, model.pretrained, model.spec
    validation_rows = {span.name: rows for span, rows in panel.by_river(data.validation.origins.numpy())}
    local = Calibrated(blend, model.calibrations)
    mixed = part and PretrainedBlend(part.member, local, part.mean_shares, part.local_quantile_shares)
    in_sample = []
    for span, rows in panel.by_river(data.training.origins.numpy()):
        unseen, held_out = data.validation[validation_rows.get(span.name, slice(0))], None
        count = int(unseen.weight.count_nonzero(0).min())
        origins = RiverOrigins.of(panel, span, unseen.origins.numpy(), data.features)
        observed = panel.targets(origins.positions, periods.test)
        if len(unseen):
            mean = blend.predict(origins).mean
            if mixed:
                output, usual = mixed.pretrained.run(origins), mixed.pretrained.predictor.usual_shares
                copies = origins.as_array(output.means)
                mixed.mean_shares[span.river] = shares.pretrained_mean_shares(copies, mean, observed, usual, spec.step)
                mean = mixed.mean(origins, output, mean)
            held_out = _errors(local, origins, mean, periods.test)
        if count < _FEWEST_ERRORS:
            in_sample.append(span.name)
            held_out = None
        if held_out is None or count * step_days(panel.step) < _DAYS_THAT_SUFFICE:
            seen = RiverOrigins.of(panel, span, data.training[rows].origins.numpy(), data.features)
            fitted = _errors(local, seen, model.predict(seen).mean, periods.validation)
            held_out = fitted if held_out is None else _joined(fitted, held_out)
        calibration = Calibration.learn(*held_out)
        # Pretrained weights bring their own knowledge of floods, and give most of the range.
        if not mixed:
            some = data.training[rows].subsample(min(_FLOOD_ROWS, _ALL_FLOOD_ROWS // len(panel.spans)))
            seen = RiverOrigins.of(panel, span, some.origins.numpy(), data.features)
            fitted = _errors(local, seen, blend.predict(seen).mean, periods.validation)
            calibration = calibration.with_flood_classes(fitted, held_out)
        model.calibrations.append(calibration)
        if not len(unseen):
            continue
        if mixed and mixed.pretrained.tuned_shares is not None:
            best = shares.pretrained_quantile_shares(mixed, origins, output, mean, observed)
            mixed.pretrained.tuned_shares[span.river], mixed.local_quantile_shares[span.river] = best
            prediction = mixed.with_quantiles(mean, origins, mixed.pretrained.prediction(origins, output))
        else:
            prediction = local.around(mean, origins)
        columns = prediction.holding_mean().columns(data.config.quantiles)
        columns |= {name: reference.predict(origins).mean for name, reference in blend.references.items()}
        yield as_table(panel, origins.positions, columns, ~np.isnan(observed))
    if in_sample and data.config.quantiles:
        log.warning(
            "Too few validation rows for %s: intervals come from training errors and may be too narrow.",
            ", ".join(in_sample),
        )


def _errors(local: Calibrated, origins: RiverOrigins, mean: np.ndarray, end: pd.Timestamp) -> Errors:
    panel = origins.panel
    refuse_non_finite(mean, panel.time[origins.positions], origins.span.name)
    return local.errors(mean, panel.targets(origins.positions, end), origins)


def _joined(fitted: Errors, held_out: Errors) -> Errors:
    enlarged = fitted[0] * optimism(fitted, held_out)
    return np.concatenate([enlarged, held_out[0]]), np.concatenate([fitted[1], held_out[1]])
