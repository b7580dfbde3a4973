"""The one shape that every sampler has."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np


@dataclass
class Outcome:
    """What a sampler has to say, beside its draws. See `Posterior`."""

    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    paths: dict[str, np.ndarray] = field(default_factory=dict)


class Sampler(Protocol):
    """Chains that have warmed up. Their costly steps go through `Runner.recall`."""

    def advance(self, draws: int, stride: int) -> np.ndarray:
        """[chain, draw, parameter] from 1 to `draws` more draws, each after `stride` iterations.

        It takes about a second where it can, so that checkpoints and the time limit get a turn.
        """

    def outcome(self, dropped: float) -> Outcome:
        """The account of the run, of which the first share `dropped` was not kept after all."""
