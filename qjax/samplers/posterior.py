"""What a sampler hands to the rest of qjax."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Posterior:
    """The outcome of a run. All but the arrays can be written as JSON."""

    theta: np.ndarray  # [chain, draw, parameter], known parameters included
    method: str  # "exact", "gibbs" or "map"
    settings: dict[str, Any]
    seconds: dict[str, float]  # by phase; "sample" is the time spent on the kept draws
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what was done and why
    warnings: tuple[str, ...] = ()  # the sampler's own reasons for doubt
    paths: dict[str, np.ndarray] = field(default_factory=dict)  # kept for crowded stretches
