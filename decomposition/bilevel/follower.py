"""Is a point the follower's true response? The answer is a certificate or a logic cut.

The follower's inequalities (row sides and bounds) are its *sides*; a set of sides is an integer bit mask.
A point is a true response if and only if some *support*, a set of sides whose multipliers can balance the
follower's cost, is tight there. If none is, some direction lowers the cost and tightens only slack sides.
Every support holds one of those sides, so they form a *clause*. Neither supports nor clauses depend on the
leader's objective or on any right-hand side, so both are kept for as long as the problem is.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from decomposition.bilevel.problem import BilevelProblem
from decomposition.highs import Solver
from decomposition.problem import Bools, Floats, Ints, LinearProblem

TIGHT = 2e-7  # twice HiGHS's feasibility tolerance
ZERO = 1e-9


def members(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(flags: Bools) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


@dataclass(frozen=True, eq=False)
class Sides:
    """Side i says ``sign[i] * values[place[i]] <= sign[i] * limit[i]``, where values are rows, then columns.

    ``gradient`` holds the sides' coefficients on the follower's columns, each row scaled by ``1 / norm``.
    """

    place: Ints
    sign: Floats
    limit: Floats
    norm: Floats
    gradient: sparse.csr_array
    equalities: sparse.csr_array
    cost: Floats

    @staticmethod
    def of(problem: BilevelProblem) -> "Sides":
        linear, columns = problem.linear, problem.follower_columns
        own = linear.matrix[problem.follower_rows][:, columns]
        gradient = sparse.vstack([own, sparse.eye_array(len(columns), format="csr")], format="csr")
        norm = np.zeros(gradient.shape[0])
        row_of_entry = np.repeat(np.arange(len(norm)), np.diff(gradient.indptr))
        np.maximum.at(norm, row_of_entry, np.abs(gradient.data))
        gradient.data = gradient.data / np.where(norm > 0, norm, 1.0)[row_of_entry]
        place = np.concatenate([problem.follower_rows, linear.row_count + columns])
        lower = np.concatenate([linear.row_lower, linear.lower])[place]
        upper = np.concatenate([linear.row_upper, linear.upper])[place]
        inequality = (norm > 0) & (lower < upper)
        above, below = (np.flatnonzero(inequality & np.isfinite(end)) for end in (upper, lower))
        picked = np.concatenate([above, below])
        sign = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        signed = gradient[picked]
        signed.data *= np.repeat(sign, np.diff(signed.indptr))
        limit = np.concatenate([upper[above], lower[below]])
        equalities = gradient[np.flatnonzero((norm > 0) & (lower >= upper))]
        return Sides(place[picked], sign, limit, norm[picked], signed, equalities, _unit_cost(problem))

    def __len__(self) -> int:
        return len(self.place)

    def flags(self, mask: int) -> Bools:
        packed = np.frombuffer(mask.to_bytes((len(self) + 7) // 8, "little"), dtype=np.uint8)
        return np.unpackbits(packed, count=len(self), bitorder="little").view(np.bool_)

    def slack(self, linear: LinearProblem, x: Floats) -> Floats:
        values = np.concatenate([linear.matrix @ x, x])
        return self.sign * (self.limit - values[self.place]) / self.norm

    @cached_property
    def direction_problem(self) -> LinearProblem:
        """Columns: a direction, then by how much it tightens each side. It lowers the cost by one."""
        sides, columns = self.gradient.shape
        fixed = sparse.vstack([self.equalities, sparse.csr_array(self.cost[None, :])], format="csr")
        fixed.resize((fixed.shape[0], columns + sides))
        tightening = sparse.hstack([self.gradient, -sparse.eye_array(sides, format="csr")], format="csr")
        equal_to = np.append(np.zeros(self.equalities.shape[0]), -1.0)
        return LinearProblem(
            cost=np.zeros(columns + sides),
            matrix=sparse.vstack([tightening, fixed], format="csr"),
            row_lower=np.concatenate([np.full(sides, -np.inf), equal_to]),
            row_upper=np.concatenate([np.zeros(sides), equal_to]),
            lower=np.concatenate([np.full(columns, -np.inf), np.zeros(sides)]),
            upper=np.full(columns + sides, np.inf),
            integer=np.zeros(columns + sides, dtype=bool),
        )

    @cached_property
    def multiplier_problem(self) -> LinearProblem:
        """Columns: the multipliers of the sides, then of the equalities. They balance the cost."""
        sides, equalities = len(self), self.equalities.shape[0]
        return LinearProblem(
            cost=np.concatenate([np.ones(sides), np.zeros(equalities)]),
            matrix=sparse.vstack([self.gradient, self.equalities], format="csr").T.tocsr(),
            row_lower=-self.cost,
            row_upper=-self.cost,
            lower=np.concatenate([np.zeros(sides), np.full(equalities, -np.inf)]),
            upper=np.full(sides + equalities, np.inf),
            integer=np.zeros(sides + equalities, dtype=bool),
        )


def _unit_cost(problem: BilevelProblem) -> Floats:
    """The follower's cost centred on 1, so that no tolerance depends on its scale."""
    sizes = np.abs(problem.follower_cost[problem.follower_cost != 0])
    return problem.follower_cost / (np.sqrt(sizes.max()) * np.sqrt(sizes.min()) if len(sizes) else 1.0)


@dataclass(frozen=True)
class Learned:
    """The clauses (shortest first) and supports found so far."""

    clauses: tuple[int, ...] = ()
    supports: tuple[int, ...] = ()


class Follower:
    """Judges sets of tight sides, from what it has learned where it can and by a small LP otherwise."""

    def __init__(self, sides: Sides, learned: Learned | None = None, *, presolve: bool = False) -> None:
        self.sides = sides
        self.clauses = list(learned.clauses if learned else ())
        self.supports = list(learned.supports if learned else ())
        self._presolve = "on" if presolve else "off"
        if not sides.cost.any():
            self.supports = [0]

    @property
    def learned(self) -> Learned:
        return Learned(tuple(sorted(self.clauses, key=int.bit_count)), tuple(self.supports))

    def judge(self, tight: int, barred: int) -> tuple[bool, int]:
        """(True, a support within ``tight``) or (False, a clause that ``tight`` misses), without ``barred``."""
        usable, allowed = tight & ~barred, ~barred
        for support in self.supports:
            if not support & ~usable:
                return True, support
        missed = [clause & allowed for clause in self.clauses if not clause & usable]
        if missed:
            return False, min(missed, key=int.bit_count)
        clause = self._find_clause(usable, barred)
        if clause is not None:
            self.clauses.append(clause)
            return False, clause & allowed
        self.supports.append(self._find_support(usable))
        return True, self.supports[-1]

    def implied(self, tight: int, barred: int) -> int | None:
        """``tight`` with every side that is the last hope of a clause; None if a clause has none left."""
        allowed = ~barred
        for clause in self.clauses:
            if not clause & tight:
                left = clause & allowed
                if not left:
                    return None
                if not left & (left - 1):
                    tight |= left
        return tight

    def _find_clause(self, usable: int, barred: int) -> int | None:
        sides, solver = self.sides, self._directions
        count = len(sides.cost)
        tightenings = np.arange(count, count + len(sides))
        solver.set_costs(tightenings, 1.0 - sides.flags(barred))
        solver.set_bounds(tightenings, np.zeros(len(sides)), np.where(sides.flags(usable), 0.0, np.inf))
        if solver.solve() == "infeasible":
            return None
        direction = solver.x[:count]
        return mask_of(sides.gradient @ direction > ZERO * np.abs(direction).max()) & ~usable

    def _find_support(self, usable: int) -> int:
        sides, solver = self.sides, self._multipliers
        solver.set_bounds(np.arange(len(sides)), np.zeros(len(sides)), np.where(sides.flags(usable), np.inf, 0.0))
        if solver.solve() != "optimal":
            # No direction exists either, so the point is optimal within the tolerances of both LPs.
            return usable
        return mask_of(solver.x[: len(sides)] > 0) & usable

    @cached_property
    def _directions(self) -> Solver:
        return Solver(self.sides.direction_problem, presolve=self._presolve)

    @cached_property
    def _multipliers(self) -> Solver:
        return Solver(self.sides.multiplier_problem, presolve=self._presolve)
