"""From a config and rivers of any step and quantity to a pretrained records-1 network."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

from torchhydro.config import Config
from torchhydro.data.calendar import step_days, step_number
from torchhydro.data.rivers import Rivers
from torchhydro.pretrained.records1.family import Records1
from torchhydro.pretrained.records1.loss import record_loss
from torchhydro.pretrained.records1.network import RecordNetwork
from torchhydro.pretrained.records1.record import DAY
from torchhydro.training.pretraining.corpus import held_out, report_left_out
from torchhydro.training.pretraining.fit import batches_and_size, learning_rate, run_pretraining
from torchhydro.training.pretraining.records1.module import RecordCorpus, RecordPretraining
from torchhydro.training.pretraining.records1.neighbours import with_neighbours
from torchhydro.training.pretraining.records1.pieces import training_rows, validation_rows
from torchhydro.training.pretraining.records1.simulator import River

_MOST_VALIDATION_RIVERS = 100
_SAMPLE_ROWS = 2000


def rivers_to_learn(groups: list[Rivers]) -> dict[str, River]:
    """Each river that is long enough, from its first reading to its last, with any other inputs as its gauges."""
    records, problems = {}, []
    for rivers in groups:
        problems += [f"{one.series}: {one.message}" for one in rivers.warnings if one.kind == "left_out"]
        weather, days = rivers.standard_weather.columns, step_days(rivers.step)
        others = [name for name in rivers.columns[1:] if name not in weather]
        is_flow, fewest = rivers.variables[rivers.target].quantity == "flow", Records1().fewest_steps(days)
        for name, frame in rivers.frames.items():
            target = frame[rivers.target]
            if target.count() < fewest or target.nunique() < 2:
                problems.append(f"{name}: It has under {fewest} varying values. Give longer records.")
                continue
            part = frame.loc[target.first_valid_index() : target.last_valid_index()]
            known = part[[rivers.target, *weather]].to_numpy(np.float32).T
            values, rain, temperature = np.pad(known, ((0, 3 - len(known)), (0, 0)), constant_values=np.nan)
            first = int(step_number((part.index[0] - pd.Timestamp(0)) / pd.Timedelta(minutes=1), rivers.step))
            gauges = part[others].to_numpy(np.float32).T
            records[name] = River(values, rain, temperature, gauges, round(days * DAY, 6), is_flow, first)
    report_left_out(problems, len(records))
    return records


def pretrain_records_network(
    config: Config, records: dict[str, River], folder: Path
) -> tuple[RecordNetwork, dict[str, float]]:
    """The network, and its mean scores on the rivers set aside. `folder` takes a checkpoint and TensorBoard events."""
    settings, sizes = config.training, config.pretrain
    aside = held_out(records, sizes.held_out)
    training = with_neighbours([river for name, river in records.items() if name not in aside])
    scored = [records[name] for name in aside[:_MOST_VALIDATION_RIVERS]]
    validation = [("flow" if river.is_flow else "stage", validation_rows(river)) for river in scored]
    validation = [(kind, rows) for kind, rows in validation if rows.size]
    batches, size = batches_and_size(settings)
    corpus = RecordCorpus(training, validation, sizes.simulated, batches, size, config.seed)
    inputs, targets = training_rows(training, min(_SAMPLE_ROWS, size), 0.0, np.random.default_rng(config.seed))
    inputs = type(inputs)(*(field.float() for field in inputs))
    is_chosen = "precision" in settings.model_fields_set
    bfloat16 = settings.precision == "bf16-mixed" if is_chosen else _cpu_has_bfloat16()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        network = RecordNetwork(sizes.width, sizes.blocks, sizes.memory, "filter_bank" if sizes.decompose else "lags")
        module = RecordPretraining(
            network, batches * settings.epochs, learning_rate(settings), settings.weight_decay, bfloat16
        )

        @torch.no_grad()
        def sample_loss() -> float:
            return float(record_loss(network(inputs), inputs.room, targets).mean())

        # The module sets its own precision, since its loss needs all of float32.
        full = settings.model_copy(update={"precision": "32-true"})
        scores = run_pretraining(module, corpus, full, folder, bool(validation), sample_loss)
    return network.eval(), scores


def _cpu_has_bfloat16() -> bool:
    """Other processors emulate it, which is slower than float32."""
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(getattr(torch.cpu, check, bool)() for check in checks)
