"""One feeder in one interval: its AC state, its linear model, and the DSO's own problem."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from coordination.words import listed
from decomposition.errors import InfeasibleError
from decomposition.highs import Solver
from decomposition.problem import Bools, Floats, Ints
from decomposition.redundancy import inequalities, rows_within_reach
from decomposition.sealed import PickledOnce
from networks.grid import Complexes, Grid
from networks.linearization import Voltages
from networks.power_flow import DivergedError, PowerFlow, loading, solve_feeder_flow
from networks.sensitivities import Sensitivities, describe_limit, excesses

MILLI = 1000.0  # squared voltages enter the LPs in thousandths, so that their rows are scaled like those in MW
NEGLIGIBLE_MW = 1e-6
# Of a limit's steepest. The TSO could make a DSO buy an offer for a relief that is below the solver's tolerance.
NEGLIGIBLE_SLOPE = 1e-5
MOST_OWN_STEPS = 6
SETTLED_SHARE = 2e-3  # of the feeder's largest lever


@dataclass(frozen=True, eq=False, kw_only=True)
class Levers:
    """What can change a feeder's injections: first the offers, then shedding and curtailment of last resort."""

    names: tuple[str, ...]
    offer_count: int
    bus: Ints
    injection_mva: Complexes
    max_mw: Floats
    cost_per_mw: Floats

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_offer(self) -> Bools:
        return np.arange(len(self)) < self.offer_count

    @property
    def turns_up(self) -> Bools:
        return self.injection_mva.real < 0


@dataclass(frozen=True, eq=False)
class FeederPoint(PickledOnce):
    """The AC state with the levers at ``action_mw`` and the transmission bus at ``bus_vm_pu``."""

    action_mw: Floats
    bus_vm_pu: float
    flow: PowerFlow
    import_mva: complex


@dataclass(frozen=True, eq=False)
class FeederInterval(PickledOnce):
    name: str
    interval: int
    label: str
    grid: Grid
    tap_ratio: float
    load_mva: Complexes
    generation_mva: Complexes
    levers: Levers

    def point(self, action_mw: Floats, bus_vm_pu: float, start: Voltages | None = None) -> FeederPoint:
        grid, levers = self.grid, self.levers
        injection = self.generation_mva - self.load_mva + grid.at_buses(levers.bus, levers.injection_mva * action_mw)
        flow = solve_feeder_flow(grid, injection, self.tap_ratio * bus_vm_pu, start)
        return FeederPoint(action_mw, bus_vm_pu, flow, complex((flow.injection_mva - injection)[grid.reference_bus]))

    def nearest_point(self, action_mw: Floats, bus_vm_pu: float, known: FeederPoint | None = None) -> FeederPoint:
        """The point itself or, if the voltages collapse there, one on the way from a point that exists."""
        with suppress(DivergedError):
            return self.point(action_mw, bus_vm_pu, known.flow.voltages if known else None)
        for safe in ([known.action_mw] if known else []) + [self._idle_action()]:
            for share in (0.7, 0.4, 0.2, 0.0):
                with suppress(DivergedError):
                    return self.point(safe + share * (action_mw - safe), bus_vm_pu)
        raise InfeasibleError(f"Feeder {self.name} has no AC power flow at {self.label}, even without its load.")

    def excesses(self, voltages: Voltages, flows_mva: Complexes | None = None) -> Floats:
        """By element of ``LimitRows``. The head's voltage is the transmission level's to keep."""
        return excesses(self.grid, voltages.vm_pu, loading(self.grid, voltages, flows_mva), except_head=True)

    def _idle_action(self) -> Floats:
        """Every lever that works against its bus's net injection, as far as it takes to cancel that."""
        levers, net = self.levers, (self.generation_mva - self.load_mva).real
        helping = levers.max_mw * (levers.injection_mva.real * net[levers.bus] < 0)
        at_bus = self.grid.at_buses(levers.bus, helping).real
        return helping * np.minimum(np.abs(net) / np.maximum(at_bus, 1e-12), 1.0)[levers.bus]


@dataclass(frozen=True, eq=False)
class FeederModel:
    """All that fixes a feeder's linear model. ``margins`` tighten its limits, by element of ``LimitRows``."""

    feeder: FeederInterval
    around: FeederPoint
    margins: Floats | None = None


@dataclass(frozen=True, eq=False)
class OwnChoice:
    """The optimum of the DSO's own LP, and the limits that make it costly, dearest first."""

    action_mw: Floats
    cost: float
    binding: list[int]


class LinearFeeder:
    """The Taylor model over the inputs: the levers in MW, then the rise of the transmission bus's vs, in MILLI.

    Limits are ``slope @ inputs <= limit``, and the import is ``import_mva + import_slope @ inputs``.
    """

    def __init__(self, model: FeederModel) -> None:
        self.feeder, self.around = feeder, around = model.feeder, model.around
        self._slopes = Sensitivities.of(feeder.grid, around.flow, feeder.levers.bus, feeder.levers.injection_mva)
        self._per_input = np.append(np.ones(len(feeder.levers)), feeder.tap_ratio**2 / MILLI)
        self._at_point = np.append(around.action_mw, 0.0)
        rows = self._slopes.limit_rows(model.margins)
        slope = rows.slope * self._per_input
        size = np.maximum(np.abs(slope).max(axis=1, initial=0.0), 1e-9)
        slope = slope / size[:, None]
        self.slope = np.where(np.abs(slope) > NEGLIGIBLE_SLOPE, slope, 0.0)
        self.limit = rows.room / size + self.slope @ self._at_point
        self.element, self._excess_per_unit = rows.element, size / rows.per_excess
        self.import_slope = self._slopes.import_mva * self._per_input
        self.import_mva = complex(around.import_mva - self.import_slope @ self._at_point)

    def rise(self, bus_vm_pu: float) -> float:
        return MILLI * (bus_vm_pu**2 - self.around.bus_vm_pu**2)

    def predict(self, action_mw: Floats, bus_vm_pu: float) -> tuple[Voltages, Complexes]:
        return self._slopes.predict((np.append(action_mw, self.rise(bus_vm_pu)) - self._at_point) * self._per_input)

    def own_choice(self, taken_mw: Floats, bus_vm_pu: float, *, last_resort: bool) -> OwnChoice | None:
        """(5): what the DSO buys of what the TSO has left, to keep its limits. None if that cannot be done."""
        levers = self.feeder.levers
        left = np.maximum(levers.max_mw - taken_mw, 0.0) * (levers.is_offer | last_resort)
        slope, limit, rows = self._limits_on(left, taken_mw, bus_vm_pu)
        solver = Solver(inequalities(levers.cost_per_mw, slope, limit, 0 * left, left), presolve="off")
        if solver.solve() != "optimal":
            return None
        duals = solver.row_duals
        binding = self.element[rows[np.argsort(duals)[: (duals < -1e-9).sum()]]]
        return OwnChoice(np.clip(solver.x, 0.0, left), solver.objective, list(dict.fromkeys(binding.tolist())))

    def choice_alone(self, bus_vm_pu: float) -> OwnChoice | None:
        """With all offers to itself, and the last resort if they are not enough."""
        nothing = np.zeros(len(self.feeder.levers))
        with_offers = self.own_choice(nothing, bus_vm_pu, last_resort=False)
        return with_offers or self.own_choice(nothing, bus_vm_pu, last_resort=True)

    def best_effort(self, bus_vm_pu: float) -> tuple[Floats, InfeasibleError]:
        """When no use of the levers keeps the limits: the use that comes nearest, and what it leaves broken."""
        levers, grid = self.feeder.levers, self.feeder.grid
        slope, limit, rows = self._limits_on(levers.max_mw, np.zeros(len(levers)), bus_vm_pu)
        cost = np.append(np.zeros(len(levers)), self._excess_per_unit[rows])
        upper = np.append(levers.max_mw, np.full(len(rows), np.inf))
        solver = Solver(inequalities(cost, np.hstack([slope, -np.eye(len(rows))]), limit, 0 * cost, upper))
        solver.solve_to_optimality("a feeder's least violation")
        excess = (cost * solver.x)[len(levers) :]
        order = np.argsort(-excess)[: max((excess > 1e-7).sum(), 1)]
        broken = list(dict.fromkeys(describe_limit(grid, element) for element in self.element[rows[order]]))
        by = f"{excess.max():.1%}" if self.element[rows[order[0]]] >= 2 * grid.bus_count else f"{excess.max():.4f} pu"
        return solver.x[: len(levers)], InfeasibleError(
            f"Infeasible at {self.feeder.label}: with its head at {bus_vm_pu * self.feeder.tap_ratio:.3f} pu, feeder "
            f"{self.feeder.name} cannot keep {listed(broken, 3)}, even by shedding and curtailing. "
            f"The worst is missed by {by}. Check its tap_ratio and its limits."
        )

    def _limits_on(self, left_mw: Floats, taken_mw: Floats, bus_vm_pu: float) -> tuple[Floats, Floats, Ints]:
        slope, limit = self.slope[:, :-1], self.limit - self.slope @ np.append(taken_mw, self.rise(bus_vm_pu))
        rows = rows_within_reach(slope, limit, 0 * left_mw, left_mw)
        return slope[rows], limit[rows], rows


@dataclass(frozen=True, eq=False)
class OwnResponse:
    """What a DSO does if the TSO buys nothing: ``action_mw``, which is optimal in the model ``around`` a point.

    ``point`` is its AC state.
    """

    around: FeederPoint
    action_mw: Floats
    point: FeederPoint
    reactive_swing_mvar: float  # the most by which taking or dropping offers moves the reactive import


def own_response(task: tuple[FeederInterval, FeederPoint]) -> OwnResponse:
    """Solve the DSO's problem and linearize again at its answer, until the answer settles."""
    feeder, point = task
    for step in range(1, MOST_OWN_STEPS + 1):
        model = FeederModel(feeder, point)
        linear = LinearFeeder(model)
        choice = linear.choice_alone(point.bus_vm_pu)
        # Far from the answer the model may deny that there is one. The market's block has the last word.
        action = choice.action_mw if choice else linear.best_effort(point.bus_vm_pu)[0]
        moved = np.abs(action - point.action_mw).max(initial=0.0)
        point = feeder.nearest_point(action, point.bus_vm_pu, point)
        if moved <= SETTLED_SHARE * feeder.levers.max_mw.max(initial=0.0) or step == MOST_OWN_STEPS:
            break
    offers = feeder.levers.is_offer
    moves = linear.import_slope.imag[:-1] * offers * [-action, feeder.levers.max_mw - action]
    return OwnResponse(model.around, action, point, float(max(moves.max(axis=0).sum(), -moves.min(axis=0).sum())))


def point_of(task: tuple[FeederInterval, Floats, float, FeederPoint | None]) -> FeederPoint:
    feeder, action_mw, bus_vm_pu, known = task
    return feeder.nearest_point(action_mw, bus_vm_pu, known)


def model_errors(task: tuple[FeederModel, Floats, float, FeederPoint]) -> tuple[Floats, Floats]:
    """By limit: the AC excess, and the model's error where it takes the limit to be nearly reached."""
    model, action_mw, bus_vm_pu, point = task
    actual = model.feeder.excesses(point.flow.voltages)
    expected = model.feeder.excesses(*LinearFeeder(model).predict(action_mw, bus_vm_pu))
    if not np.array_equal(point.action_mw, action_mw):
        # The voltages collapse at the plan, so the replay stopped short of it.
        actual = np.maximum(actual, 0.05 * (expected >= expected.max()))
    return actual, np.abs(actual - expected) * (expected > -0.02)
