"""The shapes that every sampler keeps: what it does, what a chain holds, and what it hands on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

RECORDED = "recorded"  # in run.json, the sampler of a log that hides no move
EXTERNAL = "external"  # the method of a fit that was made from a user's draws
OUT_OF_TIME = "time limit"  # in run.json, why a run stopped before it was adequate


@dataclass
class Outcome:
    """What a sampler has to say, beside its draws. See `Posterior`."""

    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    paths: dict[str, np.ndarray] = field(default_factory=dict)


class Sampler(Protocol):
    """Chains that have warmed up. Their costly steps go through `Runner.recall`."""

    traces: dict[str, np.ndarray]  # [chain, draw] of the last advance, by ArviZ's names

    def advance(self, draws: int, stride: int) -> np.ndarray:
        """[chain, draw, parameter] from 1 to `draws` more draws, each after `stride` iterations.

        It takes about a second where it can, so that checkpoints and the time limit get a turn.
        """

    def outcome(self, dropped: float) -> Outcome:
        """The account of the run, of which the first share `dropped` was not kept after all."""


@dataclass(kw_only=True)
class Chain:
    """All that one chain remembers, so that no draw depends on where or when it is made.

    A sampler adds fields of its own: whole numbers, arrays, and named tuples of those.
    """

    theta: np.ndarray
    rng: np.ndarray
    number: int = 0
    iterations: int = 0  # finished since the warm-up


C = TypeVar("C", bound=Chain)


class Iteration(Generic[C]):
    """A Markov step on hidden paths and parameters, which leaves their posterior unchanged.

    An instance serves one thread. It holds scratch space, and nothing that a draw depends on.
    """

    chain_type: type[Chain] = Chain  # what `start` gives

    def start(self, chain: Chain) -> Chain:
        """The chain, with whatever else it must remember, such as a path of its own."""
        return chain

    def __call__(self, chains: Sequence[C], warming: bool) -> None:
        """Move each chain one step, in place. It may tune itself only while `warming` up."""
        raise NotImplementedError

    def rest(self, chains: Sequence[C]) -> None:
        """A block is over. Hand back to the chains whatever was kept for them on a device."""

    def shrink(self) -> None:
        """Forget the padded capacities, which an untypical start may have inflated."""

    def report(self, chains: Sequence[C], dropped: float, outcome: Outcome) -> None:
        """Add what there is to say of the whole run to `outcome`."""


@dataclass(frozen=True)
class Posterior:
    """The outcome of a run. All but the arrays can be written as JSON."""

    theta: np.ndarray  # [chain, draw, parameter], known parameters included
    method: str  # "exact", "gibbs", "map" or EXTERNAL
    settings: dict[str, Any]
    seconds: dict[str, float]  # by phase; "sample" is the time spent on the kept draws
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what was done and why
    warnings: tuple[str, ...] = ()  # the sampler's own reasons for doubt
    paths: dict[str, np.ndarray] = field(default_factory=dict)  # kept for crowded stretches
    # The last two of `ProfileDraws`, and what `on_a_usual_day` adds
    profile: dict[str, np.ndarray] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)  # see `Sampler`
