"""Good pieces for one procurement at the master's prices, by alternating the leader's and the follower's LP."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from decomposition.errors import SolverError
from decomposition.problem import Floats
from decomposition.procurement.lps import FollowerLp, LeaderLp
from decomposition.procurement.problem import Piece, Procurement

PENALTIES = (0.1, 0.3, 1.0, 3.0, 10.0)  # on the follower's duality gap, in the leader's objective


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchTask:
    """``exchange_cost`` is what the master's prices add to each column. ``start`` is the piece in use.

    A ``state`` holds the last column there while pieces are sought.
    """

    procurement: Procurement
    exchange_cost: Floats
    start: Piece
    state: float | None
    tolerance: float = 0.0
    work: float = 0.0
    deadline: float = math.inf


@dataclass(frozen=True, eq=False)
class SearchAnswer:
    """The best piece with its cost, a proven floor under all, and the work that the proof took."""

    piece: Piece
    cost: float
    floor: float
    work: float


def find_piece(task: SearchTask) -> SearchAnswer:
    """Holding the state is the better guess where the master lets it stray far less than its price suggests."""
    own = task.procurement if task.state is None else task.procurement.with_state_range(task.state, task.state)
    trials = Trials(own, task)
    if own.offer_count:
        trials.alternate()
    return SearchAnswer(trials.best, trials.cost, -math.inf, 0.0)


class Trials:
    """The best of the pieces tried."""

    def __init__(self, procurement: Procurement, task: SearchTask) -> None:
        self.own, self.lp, self.follower = (
            procurement,
            LeaderLp.alone(procurement, task.exchange_cost),
            FollowerLp(procurement),
        )
        self.best, self.cost = task.start, math.inf
        self.tried: set[bytes] = set()
        self.try_piece(task.start)
        self.try_piece(procurement.leader_pays)

    def try_piece(self, piece: Piece) -> None:
        key = np.concatenate([piece.free, piece.forced, piece.tight, piece.barred]).tobytes()
        if key not in self.tried:
            self.tried.add(key)
            if (point := self.lp.feasible([piece])) is not None and point.objective < self.cost - 1e-9:
                self.best, self.cost = point.pieces[0], point.objective

    def alternate(self) -> None:
        """The penalty alternating direction method, from the follower's prices where the leader buys nothing."""
        own = self.own
        if (start := self.follower.react(np.append(own.lower[:-1], (own.lower[-1] + own.upper[-1]) / 2))) is not None:
            self.try_piece(own.piece_at(start.shadow_prices))
        for first in (0, 2):
            prices = np.zeros(len(own.limit)) if start is None else start.shadow_prices
            for penalty in PENALTIES[first:]:
                if (reaction := self.follower.react(self.penalised_choice(prices, penalty))) is not None:
                    prices = reaction.shadow_prices
                    self.try_piece(own.piece_at(prices))

    def penalised_choice(self, shadow_prices: Floats, penalty: float) -> Floats:
        """What the leader buys if it may choose for the follower too, and pays for the duality gap at these prices."""
        own, count = self.own, self.own.offer_count
        worth = shadow_prices @ own.slope
        reduced = own.follower_cost + worth[:count]
        unwilling = np.append(penalty * reduced.clip(min=0.0), np.full(len(worth) - count, np.inf))
        cost = np.minimum(own.leader_cost, unwilling) - penalty * worth
        cost[:count] += penalty * reduced.clip(max=0.0)
        with suppress(SolverError):
            if (point := self.lp.relaxed([own.leader_pays], cost)) is not None:
                return point.totals[0] * (own.leader_cost < unwilling)
        return own.lower
