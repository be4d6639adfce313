"""Pretrained weights of any family as a member: as they were shipped, or beside a copy tuned to the model's rivers."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import nn

from torchhydro.model.members.base import Member, Origins
from torchhydro.model.prediction import Prediction
from torchhydro.model.spec import ModelSpec, PretrainedSpec
from torchhydro.pretrained.catalog import FAMILIES, blank_network
from torchhydro.pretrained.family import Output, Predictor


@dataclass(frozen=True)
class PretrainedMember(Member):
    spec: PretrainedSpec
    predictor: Predictor
    tuned_shares: np.ndarray | None = None
    """`(river,)`: the tuned copy's share of the quantiles. None where there is no such copy."""

    @classmethod
    def of(cls, spec: ModelSpec, network: nn.Module | None = None) -> "PretrainedMember":
        """Ready to be tuned if `spec` is a trained model's. Without a `network` it is blank, for saved weights."""
        assert spec.pretrained is not None
        family, rivers = FAMILIES[spec.pretrained.family], len(spec.scales) or None
        network = blank_network(family, spec.pretrained.sizes) if network is None else network
        # Building it must not change the starting weights that the caller's seed gives the local network.
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(spec.config.seed)
            predictor = family.predictor(network, spec.pretrained_setup(), rivers)
        return cls(spec.pretrained, predictor.eval(), np.full(rivers, 0.5, np.float32) if rivers else None)

    def predict(self, origins: Origins) -> Prediction:
        return self.prediction(origins, self.run(origins))

    def run(self, origins: Origins) -> Output:
        """The network's pass, which holds each copy's mean apart."""
        return origins.run_predictor(self.predictor, self.spec)

    def prediction(self, origins: Origins, output: Output) -> Prediction:
        """What a pass comes to, with the mean of the copies as its mean."""
        share = torch.zeros(()) if self.tuned_shares is None else torch.tensor(self.tuned_shares)[origins.river]
        distribution = cache(lambda: output.distribution(share))
        mean = origins.as_array(output.means).mean(-1)
        return Prediction(
            np.maximum(mean, 0.0) if self.predictor.setup.is_flow else mean,
            lambda probabilities, rows: origins.as_array(distribution()(probabilities, rows)),
            None if output.past_means is None else origins.as_array(output.past_means),
        )

    def module(self) -> Predictor:
        return self.predictor
