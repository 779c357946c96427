"""Solve a fleet: by prices or as one LP, and for R2 again and again with the quantiles of the last schedule."""

import math
from dataclasses import dataclass, replace

import numpy as np

from coordination.studies.fleet.model import FleetModel, build_system, shared_rows
from coordination.study import Run
from coordination.units.feasibility import infeasible_units
from coordination.units.limits import margins_at
from coordination.units.lp import NEGLIGIBLE_KW
from coordination.units.statement import add_one_way
from coordination.words import listed
from decomposition.errors import InfeasibleError
from decomposition.from_pyomo import compile_model
from decomposition.highs import solve_linear
from decomposition.prices import SharedProblem, solve_by_prices
from decomposition.problem import Floats
from decomposition.progress import Control
from networks.builders import values_of

# Large groups solve fastest, but the master needs more of them the more rows it must meet.
GROUPS_PER_INTERVAL, MOST_GROUPS, USUAL_GROUP = 0.5, 100, 100
MARGIN_TOLERANCE = 0.05  # in standard deviations of the contraction
MOST_ITERATIONS = 8
ROUGH_GAP = 1e-2


@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """A feasible schedule of ``fleet``, by unit and interval; ``prices`` are those of the shared rows."""

    fleet: FleetModel
    charge_kw: Floats
    discharge_kw: Floats
    bound: float
    prices: Floats
    iterations: int = 1

    @property
    def needed_kw(self) -> Floats:
        return self.fleet.demand_kw + (self.charge_kw - self.discharge_kw).sum(axis=0)

    @property
    def import_kw(self) -> Floats:
        """The cheapest import that balances the schedule: PV is spilled only if it must be, or if that pays."""
        fleet = self.fleet
        most = np.minimum(self.needed_kw + fleet.inputs.pv_kw, fleet.max_import_kw)
        return np.maximum(
            np.where(fleet.inputs.price_per_kwh < 0, most, fleet.min_import_kw),
            np.maximum(self.needed_kw, fleet.min_import_kw),
        )

    @property
    def grid_cost(self) -> float:
        return self.fleet.inputs.hours * float(self.fleet.inputs.price_per_kwh @ self.import_kw)

    @property
    def cost(self) -> float:
        return self.grid_cost + self.fleet.units.cost(self.charge_kw, self.discharge_kw)

    @property
    def proven(self) -> bool:
        return self.cost - self.bound <= max(self.fleet.inputs.settings.relative_gap * abs(self.cost), 2e-6)


def solve_fleet(fleet: FleetModel, run: Run, stage: str) -> Schedule | None:
    """None if the time ran out first. Raises ``InfeasibleError`` with the units or the hours at fault."""
    labels = [fleet.inputs.profiles.label(interval) for interval in range(len(fleet.demand_kw))]
    if faults := infeasible_units(fleet.inputs.units, fleet.units.limits, labels):
        raise InfeasibleError("\n".join(faults))
    iterative = fleet.model == "M3" and fleet.inputs.settings.risk.quantile == "iterative"
    try:
        return _iterate_quantiles(fleet, run, stage) if iterative else _solve(fleet, run, stage)
    except _NoBalanceError as error:
        raise InfeasibleError(_explain_shortfall(error.fleet, run, labels)) from None


class _NoBalanceError(Exception):
    def __init__(self, fleet: FleetModel) -> None:
        self.fleet = fleet


def _iterate_quantiles(fleet: FleetModel, run: Run, stage: str) -> Schedule | None:
    """Algorithm 1 (R2). It ends only with a schedule that keeps the true quantiles at its own discomfort.

    It starts from the largest true margin instead of Table II's. That is as safe, and already close to the end.
    """
    settings = fleet.inputs.settings
    behaviour, pad = settings.behaviour, MARGIN_TOLERANCE * settings.behaviour.contraction_std
    largest = margins_at(behaviour, settings.risk.gamma, np.zeros(fleet.units.charge_cost.shape))
    best = last = _solve(_with_margins(fleet, largest, largest), run, f"{stage}, quantiles 1", gap=ROUGH_GAP)
    for number in range(2, MOST_ITERATIONS + 1):
        if last is None:
            break
        margins = [np.minimum(margin + pad, largest) for margin in _true_margins(last)]
        if number > 2:
            # From here on margins only rise, so the iteration cannot swing.
            limits = last.fleet.units.limits
            margins = [
                np.maximum(new, old.margin) for new, old in zip(margins, (limits.above, limits.below), strict=True)
            ]
        if number == MOST_ITERATIONS:
            margins = [largest, largest]
        last = _solve(_with_margins(fleet, *margins), run, f"{stage}, quantiles {number}", start=last.prices)
        if last is not None and _keeps_true_quantiles(last):
            return replace(last, iterations=number)
    return best


def _with_margins(fleet: FleetModel, above: Floats, below: Floats) -> FleetModel:
    return replace(fleet, units=replace(fleet.units, limits=fleet.units.limits.with_margins(above, below)))


def _true_margins(schedule: Schedule) -> list[Floats]:
    limits, settings, powers = (
        schedule.fleet.units.limits,
        schedule.fleet.inputs.settings,
        (schedule.charge_kw, schedule.discharge_kw),
    )
    discomfort = limits.discomfort.felt(*powers, limits.storage.deviation(*powers))
    return [
        margins_at(settings.behaviour, settings.risk.gamma, bound.aversion * discomfort)
        for bound in (limits.above, limits.below)
    ]


def _keeps_true_quantiles(schedule: Schedule) -> bool:
    limits = schedule.fleet.units.limits.with_margins(*_true_margins(schedule))
    return max(excess.max() for excess in limits.excesses(schedule.charge_kw, schedule.discharge_kw).values()) <= 1e-6


def _solve(fleet: FleetModel, run: Run, stage: str, gap: float = 0.0, start: Floats | None = None) -> Schedule | None:
    settings = fleet.inputs.settings
    control = replace(run.control(stage, 1e-6), relative_gap=max(gap, settings.relative_gap))
    if settings.method == "monolithic":
        return _solve_whole(fleet, control)
    return _solve_by_prices(fleet, run, control, start)


def _solve_by_prices(
    fleet: FleetModel, run: Run, control: Control, start: Floats | None, least_shortfall: bool = False
) -> Schedule | None:
    model, units, inputs = (
        build_system(fleet, with_units=False, least_shortfall=least_shortfall),
        fleet.units,
        fleet.inputs,
    )
    compiled, order = compile_model(model), inputs.units.alike_first()
    fewest = math.ceil(GROUPS_PER_INTERVAL * len(fleet.demand_kw))
    count = min(max(len(order) // USUAL_GROUP, fewest), MOST_GROUPS, len(order))
    # Dealt like cards, so that each group is a fair sample; from the middle, so that the first ones are the fairest.
    members = [order[(count // 2 + group * _stride(count)) % count :: count] for group in range(count)]
    master, rows = compiled.problem, np.array([compiled.rows[row] for row in shared_rows(model)])
    dearest = np.maximum(master.cost * master.lower, master.cost * master.upper).sum()
    ceiling = float(dearest) + units.cost(units.limits.max_charge_kw, units.limits.max_discharge_kw)
    problem = SharedProblem(
        master=master, rows=rows, groups=[units.take(group) for group in members], ceiling=ceiling + 1.0
    )
    tariff = inputs.hours * (np.ones_like(fleet.demand_kw) / 2 if least_shortfall else inputs.price_per_kwh)
    first = np.append(tariff, np.zeros(len(rows) - len(tariff))) if start is None else start
    solution = solve_by_prices(problem, first, run.pool, control, near=start is not None)
    if solution.status == "infeasible":
        raise _NoBalanceError(fleet)
    if solution.x is None or solution.prices is None:
        return None
    powers = np.empty((len(order), 2 * len(tariff)))
    powers[np.concatenate(members)] = solution.x[master.column_count :].reshape(powers.shape)
    charge, discharge = units.limits.storage.one_way(*np.hsplit(powers, 2))
    return Schedule(fleet=fleet, charge_kw=charge, discharge_kw=discharge, bound=solution.bound, prices=solution.prices)


def _stride(count: int) -> int:
    """A step that visits all of ``count`` places, each far from those before."""
    return next(step for step in range(round(0.618 * count), 2 * count + 1) if math.gcd(step, count) == 1)


def _solve_whole(fleet: FleetModel, control: Control) -> Schedule | None:
    """As an LP, and again with binaries for any unit that charges and discharges at once."""
    model, exact = build_system(fleet, with_units=True), set[int]()
    while True:
        compiled = compile_model(model)
        solution = solve_linear(compiled.problem, control, interior_point=True)
        if solution.status == "infeasible":
            raise _NoBalanceError(fleet)
        if solution.x is None:
            return None
        compiled.load(solution.x)
        charge = np.array([values_of(unit.charge_kw) for unit in model.unit.values()])
        discharge = np.array([values_of(unit.discharge_kw) for unit in model.unit.values()])
        duals = np.full(compiled.problem.row_count, np.nan) if solution.prices is None else solution.prices
        prices = np.array([compiled.dual(row, duals) for row in shared_rows(model)])
        netted = fleet.units.limits.storage.one_way(charge, discharge)
        schedule = Schedule(
            fleet=fleet, charge_kw=netted[0], discharge_kw=netted[1], bound=solution.bound, prices=prices
        )
        both = set(np.flatnonzero((np.minimum(charge, discharge) > NEGLIGIBLE_KW).any(axis=1)).tolist()) - exact
        if not both:
            return schedule
        for unit in both:
            add_one_way(model.unit[unit])
        exact |= both


def _explain_shortfall(fleet: FleetModel, run: Run, labels: list[str]) -> str:
    """Solve for the least energy beyond the limit, with the units' help for free."""
    free = replace(fleet.units, charge_cost=0 * fleet.units.charge_cost, discharge_cost=0 * fleet.units.discharge_cost)
    control = replace(run.control("least shortfall", 1e-6), relative_gap=ROUGH_GAP)
    schedule = _solve_by_prices(replace(fleet, units=free), run, control, None, least_shortfall=True)
    opening = f"The import limit of {fleet.inputs.import_limit_kw:,.1f} kW cannot be met."
    if schedule is None:
        return opening
    short = schedule.needed_kw - fleet.inputs.import_limit_kw
    hours = [f"{short[t]:,.1f} kW at {labels[t]}" for t in np.flatnonzero(short > 1e-6).tolist()]
    missing = f"At least {schedule.bound:,.1f} kWh are missing."
    return f"{opening} {missing} The nearest schedule is short by {listed(hours, 24)}."
