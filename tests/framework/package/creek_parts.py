"""An outside package that knows nothing of torchhydro but its entry points."""

import torch
from torch import nn


class Trend(nn.Module):
    names = ["rest", "trend"]
    search_space = {"steps": [2, 4, 6]}

    def __init__(self, steps: int = 3):
        super().__init__()
        self.steps = steps

    def forward(self, x):
        padded = torch.cat([x[:, :1].expand(-1, self.steps - 1), x], dim=-1)
        trend = padded.unfold(-1, self.steps, 1).mean(-1)
        return torch.stack([x - trend, trend], dim=1)


class GRU(nn.Module):
    reads_sequence = True

    def __init__(self, features, outputs, hidden=6):
        super().__init__()
        self.cell, self.readout = nn.GRU(features, hidden, batch_first=True), nn.Linear(hidden, outputs)

    def forward(self, x):
        return self.readout(self.cell(x)[0][:, -1])
