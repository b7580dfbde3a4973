"""The settings of a fit, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from qjax.errors import InputError, check_whole
from qjax.model import fields as check

METHODS = ("auto", "exact", "gibbs", "map")
DRAWS, TIME_LIMIT, OMEGA, MAX_STATES = 1000, 540.0, 2.0, 5000
CHEAP_BUDGET = 64  # states in a gap, where the paths will be sampled anyway
MOST_CHAINS, MOST_DRAWS = 1024, 10**8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords of `fit` on which the draws depend. None leaves the choice to qjax."""

    method: str = "auto"
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    seed: int = 0
    clamp: float | None = None
    omega: float | None = None
    max_states: int | None = None
    time_limit: float | None = None
    set_aside: bool = False

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> Self:
        """From all the keywords of a call."""
        return cls(**{setting.name: keywords[setting.name] for setting in fields(cls)})

    @property
    def limit(self) -> float | None:
        """The seconds that the run may take."""
        return None if self.draws is not None else self.time_limit or TIME_LIMIT

    def __post_init__(self) -> None:
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        store("method", check.choice(self.method, "--method", METHODS))
        store("chains", check.count(self.chains, "--chains", MOST_CHAINS))
        store("set_aside", bool(self.set_aside))
        for name, least in {"draws": 1, "warmup": 0, "seed": 0, "max_states": 1}.items():
            if (value := getattr(self, name)) is not None or name == "seed":
                check_whole(value, f"--{name.replace('_', '-')}", least)
                store(name, int(value))
        if self.chains * (self.draws or 0) > MOST_DRAWS:
            raise InputError(f"--draws {self.draws} is over {MOST_DRAWS:,} in all. Ask for fewer.")
        if self.clamp is not None:
            store("clamp", check.probability(self.clamp, "--clamp"))
            if self.clamp == 1:
                raise InputError("--clamp 1 would let no path move. Give a probability under 1.")
        if self.omega is not None:
            store("omega", check.positive(self.omega, "--omega"))
            if self.omega <= 1:
                raise InputError(
                    f"--omega {self.omega:g} would leave no virtual jumps in the busiest state. "
                    f"Give a factor above 1, such as {OMEGA:g}."
                )
        if self.time_limit is not None:
            store("time_limit", check.positive(self.time_limit, "--time-limit"))
            if self.draws is not None:
                raise InputError("--draws is exact, so --time-limit cannot apply. Give only one.")
