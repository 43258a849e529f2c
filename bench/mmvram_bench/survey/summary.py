"""The survey's figures."""

import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mmvram_bench.peers.limits import COPY
from mmvram_bench.survey.racing import Outcome

SHORTEST_PEER_SECONDS = 25e-6
"""Below this, a call's fixed cost is most of what is timed. The `new_shapes` cases measure that."""
LEVEL = 0.9
"""A ratio from which a cell counts as level with its rival."""


class Figures(NamedTuple):
    cells: int
    geometric_mean: float
    level_share: float
    worst: Outcome


def figures(outcomes: Sequence[Outcome]) -> Figures:
    ratios = [outcome.ratio for outcome in outcomes]
    share = sum(ratio >= LEVEL for ratio in ratios) / len(ratios)
    return Figures(len(ratios), statistics.geometric_mean(ratios), share, worst_first(outcomes)[0])


def worst_first(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: outcome.ratio)


def against_torch(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return [outcome for outcome in outcomes if not outcome.failure and outcome.rival != COPY]


def against_a_copy(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return [outcome for outcome in outcomes if not outcome.failure and outcome.rival == COPY]


def in_headline(outcomes: Iterable[Outcome]) -> list[Outcome]:
    return [each for each in against_torch(outcomes) if each.seconds[each.rival] >= SHORTEST_PEER_SECONDS]


def ratio_text(ratio: float) -> str:
    return f"{ratio:.3f}x" if ratio < 0.1 else f"{ratio:.2f}x"


def time_text(seconds: float) -> str:
    return f"{1e6 * seconds:,.0f} us"


def headline(counted: Sequence[Outcome]) -> str:
    found = figures(counted)
    return (
        f"Over the {found.cells} calls whose torch peer takes {time_text(SHORTEST_PEER_SECONDS)} or more: "
        f"geometric mean {ratio_text(found.geometric_mean)}, "
        f"{found.level_share:.0%} at {LEVEL}x or better, "
        f"worst {ratio_text(found.worst.ratio)} ({found.worst.cell.name})."
    )


def by_family(outcomes: Iterable[Outcome]) -> dict[str, Figures]:
    """The slowest first."""
    families: dict[str, list[Outcome]] = {}
    for outcome in outcomes:
        families.setdefault(outcome.cell.family, []).append(outcome)
    found = ((family, figures(members)) for family, members in families.items())
    return dict(sorted(found, key=lambda pair: pair[1].geometric_mean))
