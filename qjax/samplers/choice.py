"""Which method suits a problem, and why."""

from typing import NamedTuple

from qjax.samplers.problem import Problem
from qjax.samplers.settings import Settings

_MOST_UNKNOWNS = 150  # for proposals or NUTS, whose tuning grows with the square of their number


class Choice(NamedTuple):
    """`frames` says whether the paper's frames draw the paths of the light periods."""

    method: str
    reason: str
    frames: bool = False

    def __str__(self) -> str:
        return f"Method {self.method}, because {self.reason}."


def choose(problem: Problem, settings: Settings) -> Choice:
    """The method that was asked for, if it can be used, or else the one that should be fastest."""
    lattice, asked = problem.lattice, settings.method
    if asked == "gibbs":
        return Choice("gibbs", "it was asked for", frames=True)
    if asked == "auto" and (settings.clamp is not None or settings.omega is not None):
        return Choice("gibbs", "--clamp and --omega are its settings", frames=True)
    if len(lattice.crowded):
        return Choice(
            "gibbs",
            f"{len(lattice.crowded):,} of {len(lattice.outcomes):,} busy periods, with "
            f"{problem.crowded_tasks:,} of {len(problem.log.tasks):,} tasks, are too crowded to "
            f"sum out (over {problem.max_states:,} states in a gap; see --max-states), so their "
            "paths are sampled",
        )
    if asked != "auto":
        return Choice(asked, "it was asked for")
    if problem.dimension > _MOST_UNKNOWNS:
        return Choice("gibbs", f"conjugate steps cope best with {problem.dimension:,} unknowns")
    return Choice(
        "exact",
        f"every hidden path can be summed out: the largest gap has {lattice.largest:,} "
        f"state{'s' * (lattice.largest != 1)}",
    )
