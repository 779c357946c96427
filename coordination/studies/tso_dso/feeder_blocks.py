"""A feeder in one interval as a block of the TSO's problem, under each scheme.

The arrays are built with numpy, since Pyomo would be the bottleneck with thousands of blocks. The tests
compare them with the Pyomo statement of the same model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coordination.studies.tso_dso.feeder import MILLI, FeederInterval, FeederModel, FeederPoint, LinearFeeder
from decomposition.bilevel.problem import BilevelProblem, without_follower
from decomposition.problem import Floats, Ints, LinearProblem
from decomposition.redundancy import essential_rows
from networks.grid import Complexes


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSpec:
    """``vs_range`` bounds the squared voltage of the transmission bus.

    The DSO responds to the TSO, unless ``dso_mw`` fixes its purchases (sequential) or there is one ``joint``
    buyer (central). With ``ordered_mw`` the TSO has already chosen, and can only cancel, at ``cancel_cost``.
    ``last_resort`` lets it shed and curtail even if the offers are enough for the feeder's own limits.
    """

    model: FeederModel
    vs_range: tuple[float, float]
    joint: bool = False
    dso_mw: Floats | None = None
    ordered_mw: Floats | None = None
    cancel_cost: float = 0.0
    last_resort: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class FeederBlock:
    """Columns: the TSO's use of ``tso_levers``, the DSO's of ``dso_levers``, the voltage's rise, then switches.

    A switch is 1 where a bus may turn up and 0 where it may turn down; ``switch_mw`` is its turn-up offered.
    The feeder imports ``import_mva + import_slope @ x``, at a bus vs of ``bus_vs + rise / MILLI``.
    """

    problem: BilevelProblem
    lever_count: int
    tso_levers: Ints
    dso_levers: Ints
    switch_mw: Floats
    import_mva: complex
    import_slope: Complexes
    bus_vs: float

    @property
    def rise_column(self) -> int:
        return len(self.tso_levers) + len(self.dso_levers)

    @property
    def follows_voltage(self) -> bool:
        linear = self.problem.linear
        return bool(linear.lower[self.rise_column] < linear.upper[self.rise_column])

    def purchases(self, x: Floats) -> tuple[Floats, Floats]:
        """What the TSO and the DSO take of each lever."""
        tso, dso = np.zeros((2, self.lever_count))
        tso[self.tso_levers], dso[self.dso_levers] = np.split(
            np.maximum(x[: self.rise_column], 0.0), [len(self.tso_levers)]
        )
        return tso, dso

    def is_cramped(self, x: Floats) -> bool:
        linear, column = self.problem.linear, self.rise_column
        return self.follows_voltage and not linear.lower[column] + 1e-5 < x[column] < linear.upper[column] - 1e-5

    def bus_vm_pu(self, x: Floats) -> float:
        return float(np.sqrt(self.bus_vs + x[self.rise_column] / MILLI))


def build_block(spec: BlockSpec) -> FeederBlock:
    """(4g), (4h), (3k) and (5). Raises ``InfeasibleError`` if not even the last resort keeps the limits."""
    linear, levers = LinearFeeder(spec.model), spec.model.feeder.levers
    usual_vm_pu = float(np.sqrt(np.clip(linear.around.bus_vm_pu**2, *spec.vs_range)))
    taken = np.zeros(len(levers)) if spec.dso_mw is None else spec.dso_mw
    needs_more = spec.last_resort or linear.own_choice(taken, usual_vm_pu, last_resort=False) is None
    usable = np.flatnonzero((levers.max_mw > 0) & (levers.is_offer | needs_more))
    inputs = np.append(usable, len(levers))
    low_rise, high_rise = (linear.rise(np.sqrt(vs)) for vs in spec.vs_range)
    lower, upper = np.append(np.zeros(len(usable)), low_rise), np.append(levers.max_mw[usable], high_rise)
    rows = essential_rows(linear.slope[:, inputs], linear.limit, lower, upper)
    if rows is None:
        raise linear.best_effort(usual_vm_pu)[1]

    offers = usable[:0] if spec.joint else usable[levers.is_offer[usable]]
    columns = np.concatenate([usable, offers, [len(levers)]])
    block = _block(
        linear.feeder,
        usable,
        offers,
        levers.max_mw,
        (low_rise, high_rise),
        linear.slope[np.ix_(rows, columns)],
        linear.limit[rows],
    )
    slope = np.append(linear.import_slope[columns], np.zeros(len(block.switch_mw)))
    block = replace(block, import_mva=linear.import_mva, import_slope=slope, bus_vs=linear.around.bus_vm_pu**2)
    if spec.dso_mw is not None:
        fixed = block.problem.linear.fixed(block.problem.follower_columns, spec.dso_mw[offers])
        return replace(block, problem=without_follower(fixed))
    return block if spec.ordered_mw is None else _as_ordered(block, spec.ordered_mw, spec.cancel_cost, len(offers))


def anticipated_block(feeder: FeederInterval, before: FeederPoint, up_share: float, down_share: float) -> FeederBlock:
    """(3c) to (3g): the TSO does not see the feeder, and expects the DSO to take these shares of the offers."""
    levers = feeder.levers
    expected = levers.max_mw * np.where(levers.turns_up, up_share, down_share) * levers.is_offer
    # Where the DSO is expected to move one way only, (3k) bars the other way to the TSO.
    moves_up, moves_down = (
        feeder.grid.at_buses(levers.bus, expected * way).real > 0 for way in (levers.turns_up, ~levers.turns_up)
    )
    barred = np.where(levers.turns_up, (moves_down & ~moves_up)[levers.bus], (moves_up & ~moves_down)[levers.bus])
    left = (levers.max_mw - expected) * ~barred
    usable = np.flatnonzero((left > 0) & levers.is_offer)
    block = _block(feeder, usable, usable[:0], left, (0.0, 0.0), np.zeros((0, len(usable) + 1)), np.zeros(0))
    return replace(
        block,
        import_mva=complex(before.import_mva + levers.injection_mva @ (before.action_mw - expected)),
        import_slope=np.append(-levers.injection_mva[usable], np.zeros(1 + len(block.switch_mw))),
        bus_vs=before.bus_vm_pu**2,
    )


def _block(
    feeder: FeederInterval,
    tso: Ints,
    dso: Ints,
    max_mw: Floats,
    rise_range: tuple[float, float],
    network: Floats,
    network_limit: Floats,
) -> FeederBlock:
    """The block's LP, without its exchange. ``network`` has a column per lever in use and one for the rise."""
    levers, in_use = feeder.levers, np.concatenate([tso, dso])
    offers = tso[levers.is_offer[tso]]
    up = levers.turns_up[offers]
    two_way = np.intersect1d(levers.bus[offers[up]], levers.bus[offers[~up]])
    switched = offers[np.isin(levers.bus[offers], two_way)]
    switched_up, at_switch = levers.turns_up[switched], levers.bus[switched][:, None] == two_way

    def totals(of: Ints) -> Floats:
        return np.hstack([of[:, None] == in_use, np.zeros((len(of), 1))])

    follower_rows = np.vstack([network, totals(dso)])
    switch_terms = at_switch * (np.where(switched_up, -1.0, 1.0) * max_mw[switched])[:, None]
    matrix = np.block([[follower_rows, np.zeros((len(follower_rows), len(two_way)))], [totals(switched), switch_terms]])
    names = [
        *(f"tso.{levers.names[lever]}" for lever in tso),
        *(f"dso.{levers.names[lever]}" for lever in dso),
        "voltage_rise",
        *(f"turns_up.{feeder.grid.bus_names[bus]}" for bus in two_way),
    ]
    row_names = [
        *(f"limit.{row}" for row in range(len(network))),
        *(f"left.{levers.names[lever]}" for lever in dso),
        *(f"one_way.{levers.names[lever]}" for lever in switched),
    ]
    prefix = f"{feeder.name}.t{feeder.interval}."
    linear = LinearProblem(
        cost=np.append(levers.cost_per_mw[tso], np.zeros(len(names) - len(tso))),
        matrix=sparse.csr_array(matrix),
        row_lower=np.full(len(matrix), -np.inf),
        row_upper=np.concatenate([network_limit, max_mw[dso], max_mw[switched] * ~switched_up]),
        lower=np.concatenate([np.zeros(len(in_use)), rise_range[:1], np.zeros(len(two_way))]),
        upper=np.concatenate([max_mw[tso], np.full(len(dso), np.inf), rise_range[1:], np.ones(len(two_way))]),
        integer=np.arange(len(names)) > len(in_use),
        column_names=tuple(prefix + name for name in names),
        row_names=tuple(prefix + name for name in row_names),
    )
    problem = BilevelProblem(
        linear=linear,
        follower_columns=len(tso) + np.arange(len(dso)),
        follower_rows=np.arange(len(follower_rows) if len(dso) else 0),
        follower_cost=levers.cost_per_mw[dso],
    )
    return FeederBlock(
        problem=problem,
        lever_count=len(levers),
        tso_levers=tso,
        dso_levers=dso,
        switch_mw=(max_mw[switched] * switched_up) @ at_switch,
        import_mva=0j,
        import_slope=np.zeros(len(names), dtype=complex),
        bus_vs=1.0,
    )


def _as_ordered(block: FeederBlock, ordered_mw: Floats, cancel_cost: float, offers: int) -> FeederBlock:
    linear, ordered = block.problem.linear, ordered_mw[block.tso_levers[:offers]]
    cost, upper = linear.cost.copy(), linear.upper.copy()
    cost[:offers] -= cancel_cost
    upper[:offers] = ordered
    linear = replace(linear, cost=cost, upper=upper, offset=cancel_cost * float(ordered.sum()))
    return replace(block, problem=replace(block.problem, linear=linear))
