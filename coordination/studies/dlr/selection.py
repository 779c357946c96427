"""Rank the lines, and find the fewest whose dynamic rating leaves no load unserved that all of them would serve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from coordination.studies.dlr.year import Trial, Year, with_neighbours
from coordination.words import counted
from decomposition.errors import SolverError
from decomposition.highs import solve_linear
from decomposition.problem import Bools, Floats, LinearProblem
from networks.net_tables import NO_LIMIT_MVA
from networks.series.solve import Solved

Lines = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Screening:
    """The horizon at ``ev_count``: with no limit on any overhead line, with static ratings, and with dynamic ones."""

    ev_count: int
    unlimited: Solved
    static: Solved
    dynamic: Solved


@dataclass(frozen=True, eq=False)
class Plan:
    """What is kept of a solved horizon in which these lines are dynamic. It ``clears`` the risk that all lines can."""

    lines: Lines
    supply_cost: float
    unserved_mwh: float
    failed_hours: int
    clears: bool


def line_indices(year: Year, screening: Screening) -> pd.DataFrame:
    """(6) to (9), and the saving that the static ratings' prices predict; indexed by branch."""
    inputs, lines, weights = year.inputs, year.inputs.lines, year.inputs.settings.priority
    free, ratio, static_mva = (
        screening.unlimited.states.usage[:, lines],
        inputs.ratio[:, lines],
        inputs.static_mva[lines],
    )
    table = pd.DataFrame(
        {
            "failure_rate": (free > 1).mean(axis=0),
            "overload_share": np.maximum(free - 1, 0.0).sum(axis=0)
            / np.maximum((free * (free > 1)).sum(axis=0), 1e-12),
            "economic_index_mvah": static_mva
            * np.maximum(ratio - screening.dynamic.states.usage[:, lines], 0.0).sum(axis=0),
        },
        index=lines,
    )
    risk = (table / table.max().clip(lower=1e-12)) @ [weights.failure, weights.overload, weights.economic]
    predicted = _predicted_savings(screening)[:, lines].sum(axis=0)
    table = table.assign(
        risk=risk, priority=risk.rank(ascending=False, method="first").astype(int), predicted_saving=predicted
    )
    by_price = table.sort_values(["predicted_saving", "risk"], ascending=False, kind="stable").index
    return table.assign(price_rank=pd.Series(1 + np.arange(len(table)), by_price))


def _predicted_savings(screening: Screening) -> Floats:
    """By hour and branch: its static rating's price times what it carries beyond that when all lines are dynamic.

    Prices fall as lines get room, so those products overstate. They are scaled to what the hour saves in all.
    """
    static, dynamic, rating_mva = (
        screening.static.states,
        screening.dynamic.states,
        screening.static.series.grid.branches.rating_mva,
    )
    beyond = np.maximum(dynamic.usage - 1, 0.0) * rating_mva[: dynamic.usage.shape[1]].clip(max=NO_LIMIT_MVA)
    worth = static.rating_price * beyond
    return worth * ((static.cost_per_h - dynamic.cost_per_h) / np.maximum(worth.sum(axis=1), 1e-9)).clip(0, 1)[:, None]


class Planner:
    """Solves each set of lines once. ``best`` is the cheapest of the smallest so far that clear the risk."""

    def __init__(self, year: Year, screening: Screening) -> None:
        self.year, self.screening, self.plans = year, screening, dict[Lines, Plan]()
        self.best = tuple(year.inputs.lines.tolist()), screening.dynamic
        self.avoidable = ~year.fails(screening.dynamic)
        self.critical = with_neighbours(self.at_risk(screening.static), screening.static)
        self.keep((), screening.static)
        self.keep(tuple(year.inputs.lines.tolist()), screening.dynamic)

    def at_risk(self, solved: Solved) -> Bools:
        return self.year.fails(solved) & self.avoidable

    def keep(self, lines: Lines, solved: Solved) -> None:
        unserved = self.year.unserved_mw(solved)
        self.plans[lines] = Plan(
            lines,
            self.year.supply_cost(solved),
            float(unserved.sum()),
            int((unserved > 0).sum()),
            not self.at_risk(solved).any(),
        )
        rank = [(len(own), float(answer.states.cost_per_h.sum())) for own, answer in ((lines, solved), self.best)]
        if self.plans[lines].clears and rank[0] < rank[1]:
            self.best = lines, solved
        self.critical = np.union1d(self.critical, with_neighbours(self.at_risk(solved), solved))

    def whole(self, sets: Sequence[Lines], stage: str) -> list[Solved]:
        trials = [
            Trial(self.screening.ev_count, self.year.inputs.factor(lines), self.screening.static) for lines in sets
        ]
        answers = self.year.solve(trials, stage if sets else "")
        for lines, solved in zip(sets, answers, strict=True):
            self.keep(lines, solved)
        return answers

    def in_critical_hours(self, sets: Sequence[Lines]) -> list[tuple[Solved, Bools]]:
        """Leaving hours out only eases the ramps, so a set that fails here fails."""
        rows, start = self.critical, self.screening.static.take(self.critical)
        answers = self.year.solve(
            [Trial(self.screening.ev_count, self.year.inputs.factor(lines), start, rows) for lines in sets]
        )
        return [(solved, self.year.fails(solved) & self.avoidable[rows]) for solved in answers]

    def evaluate(self, sets: Sequence[Lines], stage: str) -> None:
        new = [lines for lines in dict.fromkeys(tuple(sorted(own)) for own in sets) if lines not in self.plans]
        for first in range(0, len(new), 8):
            self.whole(new[first : first + 8], stage)

    def shortest_start_of(self, ranking: Sequence[int]) -> int:
        """The paper's procedure: how far down the list one must go to clear the risk."""
        for count in range(len(ranking)):
            lines = tuple(sorted(ranking[:count]))
            if lines not in self.plans and not self.in_critical_hours([lines])[0][1].any():
                self.whole([lines], f"Confirming the first {counted(count, 'line')} of the priority list")
            if lines in self.plans and self.plans[lines].clears:
                return count
        return len(ranking)

    def find_smallest_set(self, preference: Floats) -> None:
        """Logic-based Benders. Of equally small sets it tries first those with a high ``preference``, which is by line.

        An hour fails again unless a rating that binds in it, or in an hour linked to it, gets higher. That is the cut.
        """
        lines, cuts = self.year.inputs.lines, list[tuple[Floats, float]]()
        while True:
            chosen = _fewest(cuts, preference)
            own, rows = tuple(lines[chosen].tolist()), self.critical
            solved, risk = (
                self.in_critical_hours([own])[0] if len(rows) else (self.screening.static, np.zeros(0, dtype=bool))
            )
            if not risk.any():
                (solved,), rows = (
                    self.whole([own], f"Confirming a set of {counted(len(own), 'line')}"),
                    np.arange(len(self.year)),
                )
                if not (risk := self.at_risk(solved)).any():
                    return
            block, ratio = np.cumsum(~solved.states.linked), self.year.inputs.ratio[rows][:, lines]
            would_rise = (solved.states.rating_price[:, lines] > 1e-6) & np.where(chosen, ratio < 1, ratio > 1)
            for helps in np.unique(
                [would_rise[block == number].any(axis=0) for number in np.unique(block[risk])], axis=0
            ):
                # The AC problem is not convex. If no rating explains a failure, only this very set is ruled out.
                helps = helps if helps.any() else ~helps
                cuts.append((helps * np.where(chosen, -1.0, 1.0), 1.0 - (helps & chosen).sum()))


def _fewest(cuts: Sequence[tuple[Floats, float]], preference: Floats) -> Bools:
    count = len(preference)
    problem = LinearProblem(
        cost=1 - preference / (2 * count * max(preference.max(), 1e-12)),
        matrix=sparse.csr_array(np.array([row for row, _ in cuts]).reshape(-1, count)),
        row_lower=np.array([least for _, least in cuts]),
        row_upper=np.full(len(cuts), np.inf),
        lower=np.zeros(count),
        upper=np.ones(count),
        integer=np.ones(count, dtype=bool),
    )
    if (found := solve_linear(problem)).x is None:
        raise SolverError(
            "The AC optimal power flows contradict each other: all lines clear the risk, yet no set does."
        )
    return found.x > 0.5
