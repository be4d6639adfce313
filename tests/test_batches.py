import numpy as np
import pytest
import torch

from torchhydro.training.examples import Batches, Examples


class Positions:
    def batch(self, origins):
        return origins


@pytest.fixture
def examples():
    target = torch.from_numpy(np.random.default_rng(0).standard_t(2, (2000, 1)) / 4)
    return Examples(torch.arange(2000), target, torch.ones_like(target))


def epoch(examples, seed=0, **options):
    rows = list(Batches(Positions(), examples, 64, lambda: seed, **options))
    return [torch.cat(part) for part in zip(*rows, strict=True)]


def test_an_even_epoch_holds_every_row_once(examples):
    origins, *_, importance = epoch(examples)
    assert sorted(origins.tolist()) == list(range(2000)) != origins.tolist()
    assert (importance == 1).all()


def test_large_changes_are_drawn_more_often_and_the_loss_stays_unbiased(examples):
    drawn = [epoch(examples, seed, sampling_weights=examples.sampling_weights()) for seed in range(20)]
    squares = examples.target.square()
    assert drawn[0][1].square().mean() > 2 * squares.mean()
    losses = [(importance * target.square()).mean() for _, target, _, importance in drawn]
    assert torch.stack(losses).mean().item() == pytest.approx(squares.mean().item(), rel=0.02)


def test_processes_share_an_epoch_between_them(examples):
    halves = [epoch(examples, rank=rank, processes=2)[0] for rank in range(2)]
    assert sorted(torch.cat(halves).tolist()) == list(range(2000))
