"""A feeder's linear model at an AC state, the DSO's own problem in it, and how far the model is from the AC state."""

from dataclasses import dataclass

import numpy as np

from coordination.studies.tso_dso.feeder import MILLI, FeederInterval, FeederPoint
from decomposition.conic import ConicProblem, solve_conic
from decomposition.errors import SolverError
from decomposition.highs import Solver
from decomposition.problem import Floats, Ints, LinearProblem
from decomposition.redundancy import inequalities, rows_within_reach
from networks.grid import Complexes
from networks.limits import ByLimit, Limit
from networks.linearization import Voltages
from networks.sensitivities import Sensitivities

# Of a limit's steepest. The TSO could make a DSO buy an offer for a relief that is below the solver's tolerance.
NEGLIGIBLE_SLOPE = 1e-5
# In pu or as a share of a rating. A limit that all controls together move by less may be passed by as much.
NEGLIGIBLE_EXCESS = 2e-6
SOLVER_PRECISION_EXCESS = 1e-5
VOLTAGE_RANGE_PU = np.array([0.8, 1.2])  # at the transmission bus; limits that bind only beyond it have no row
MOST_OWN_STEPS = 6
SETTLED_SHARE = 2e-3  # of the feeder's largest control
NEARLY_REACHED = -0.02
VOLUME_TIE_BREAK = 1e-6  # so that free offers are not bought for nothing


@dataclass(frozen=True, eq=False)
class FeederModel:
    """All that fixes a feeder's linear model. Each of the ``cuts`` adds the tangents of the limits that it breaks."""

    feeder: FeederInterval
    around: FeederPoint
    cuts: tuple[FeederPoint, ...] = ()

    def predict(self, action_mw: Floats, bus_vm_pu: float) -> tuple[Voltages, Complexes]:
        """The voltage magnitudes and the flows that the model expects."""
        feeder, around = self.feeder, self.around
        moved = np.flatnonzero(change_mw := action_mw - around.action_mw)
        buses, injection_mva = feeder.controls.bus[moved], feeder.controls.injection_mva[moved]
        head_vs = feeder.tap_ratio**2 * (bus_vm_pu**2 - around.bus_vm_pu**2)
        slopes = Sensitivities.of(feeder.grid, around.flow, buses, injection_mva)
        return slopes.predict(np.append(change_mw[moved], head_vs))


@dataclass(frozen=True, eq=False)
class OwnChoice:
    """The optimum of the DSO's own LP, and the limits that bind in it, the most expensive first."""

    action_mw: Floats
    binding: list[Limit]


class LinearFeeder:
    """The Taylor model over the inputs: the controls in MW, then the rise of the transmission bus's vs, in MILLI.

    Row k keeps ``limits[k]``, as ``slope @ inputs <= limit``. The import is ``import_mva + import_slope @ inputs``.
    """

    def __init__(self, model: FeederModel) -> None:
        self.feeder, self.around = feeder, around = model.feeder, model.around
        self._per_input = np.append(np.ones(len(feeder.controls)), feeder.tap_ratio**2 / MILLI)
        slopes = self._sensitivities(around)
        self.import_slope = slopes.import_mva * self._per_input
        self.import_mva = complex(around.import_mva - self.import_slope @ self._inputs(around))
        parts = [self._rows(slopes, around, only_broken=False)]
        parts += [self._rows(self._sensitivities(cut), cut, only_broken=True) for cut in model.cuts]
        rows, limits, excess_per_unit, names = zip(*parts, strict=True)
        self.slope, self.limit, self._excess_per_unit = np.vstack(rows), np.hstack(limits), np.hstack(excess_per_unit)
        self.limits: list[Limit] = [limit for own in names for limit in own]

    def rise(self, bus_vm_pu: float) -> float:
        return MILLI * (bus_vm_pu**2 - self.around.bus_vm_pu**2)

    def own_choice(
        self, taken_mw: Floats, bus_vm_pu: float, *, last_resort: bool, known_mw: Floats | None = None
    ) -> OwnChoice | None:
        """What the DSO buys of what the TSO has left, to keep its limits. None if that cannot be done.

        It need not keep them better than a ``known_mw`` does that keeps them but for a solver's precision.
        """
        controls = self.feeder.controls
        left = np.maximum(controls.max_mw - taken_mw, 0.0) * (controls.is_offer | last_resort)
        slope, limit, rows = self._limits_on(left, taken_mw, bus_vm_pu)
        if known_mw is not None:
            limit += np.clip(slope @ known_mw - limit, 0.0, SOLVER_PRECISION_EXCESS / self._excess_per_unit[rows])
        if (limit >= 0).all():
            return OwnChoice(0 * left, [])
        cost = np.maximum(controls.cost_per_mw, VOLUME_TIE_BREAK)
        if (found := _solved(inequalities(cost, slope, limit, 0 * left, left))) is None:
            return None
        amounts, duals = found
        binding = rows[np.argsort(duals)[: (duals < -1e-9).sum()]].tolist()
        return OwnChoice(np.clip(amounts, 0.0, left), list(dict.fromkeys(self.limits[row] for row in binding)))

    def choice_alone(self, bus_vm_pu: float) -> OwnChoice | None:
        """With all offers to itself, and the last resort if they are not enough."""
        nothing = np.zeros(len(self.feeder.controls))
        with_offers = self.own_choice(nothing, bus_vm_pu, last_resort=False)
        return with_offers or self.own_choice(nothing, bus_vm_pu, last_resort=True)

    def best_effort(self, bus_vm_pu: float) -> Floats:
        """When no use of the controls keeps the limits: the use that comes nearest."""
        controls = self.feeder.controls
        slope, limit, rows = self._limits_on(controls.max_mw, np.zeros(len(controls)), bus_vm_pu)
        cost = np.append(np.zeros(len(controls)), self._excess_per_unit[rows])
        upper = np.append(controls.max_mw, np.full(len(rows), np.inf))
        found = _solved(inequalities(cost, np.hstack([slope, -np.eye(len(rows))]), limit, 0 * cost, upper))
        return self.around.action_mw if found is None else found[0][: len(controls)].clip(0.0, controls.max_mw)

    def _inputs(self, point: FeederPoint) -> Floats:
        return np.append(point.action_mw, self.rise(point.bus_vm_pu))

    def _sensitivities(self, point: FeederPoint) -> Sensitivities:
        controls = self.feeder.controls
        return Sensitivities.of(self.feeder.grid, point.flow, controls.bus, controls.injection_mva)

    def _rows(
        self, slopes: Sensitivities, point: FeederPoint, *, only_broken: bool
    ) -> tuple[Floats, Floats, Floats, list[Limit]]:
        """Each scaled so that its steepest slope is 1."""
        at_point, max_mw = self._inputs(point), self.feeder.controls.max_mw
        least, most = (
            (np.append(mw, self.rise(vm_pu)) - at_point) * self._per_input
            for mw, vm_pu in zip((0 * max_mw, max_mw), VOLTAGE_RANGE_PU.tolist(), strict=True)
        )
        rows = slopes.limit_rows((least, most))
        kept = np.flatnonzero((rows.room < 0) | (not only_broken))
        slope, per_excess = rows.slope[kept] * self._per_input, rows.per_excess[kept]
        is_beyond_control = np.abs(slope[:, :-1]) @ max_mw < NEGLIGIBLE_EXCESS * per_excess
        slope[is_beyond_control, :-1] = 0.0
        room = rows.room[kept] + is_beyond_control * NEGLIGIBLE_EXCESS * per_excess
        size = np.maximum(np.abs(slope).max(axis=1, initial=0.0), 1e-9)
        slope /= size[:, None]
        slope[np.abs(slope) <= NEGLIGIBLE_SLOPE] = 0.0
        limits = [rows.limits[row] for row in kept.tolist()]
        return slope, room / size + slope @ at_point, size / per_excess, limits

    def _limits_on(self, left_mw: Floats, taken_mw: Floats, bus_vm_pu: float) -> tuple[Floats, Floats, Ints]:
        slope, limit = self.slope[:, :-1], self.limit - self.slope @ np.append(taken_mw, self.rise(bus_vm_pu))
        rows = rows_within_reach(slope, limit, 0 * left_mw, left_mw)
        return slope[rows], limit[rows], rows


def _solved(problem: LinearProblem) -> tuple[Floats, Floats] | None:
    """The optimum with its rows' duals, or None if there is none. Clarabel stands in where HiGHS fails."""
    try:
        solver = Solver(problem, presolve="off")
        return (solver.x, solver.row_duals) if solver.solve() == "optimal" else None
    except SolverError:
        found = solve_conic(ConicProblem(problem), tolerance=1e-10)
        return (found.x, np.where(found.row_duals < -1e-6, found.row_duals, 0.0)) if found.status == "optimal" else None


@dataclass(frozen=True, eq=False)
class OwnResponse:
    """What a DSO does if the TSO buys nothing: ``action_mw``, which is optimal in the model ``around`` a point.

    ``point`` is its AC state. If not even the last resort ``keeps_limits``, it is the state that comes nearest.
    """

    around: FeederPoint
    action_mw: Floats
    point: FeederPoint
    keeps_limits: bool
    reactive_swing_mvar: float  # the most by which taking or dropping offers moves the reactive import


def respond_alone(task: tuple[FeederInterval, FeederPoint, float]) -> OwnResponse:
    """At this voltage, solve the DSO's problem and linearize again at its answer, until the answer settles."""
    feeder, point, bus_vm_pu = task
    if point.bus_vm_pu != bus_vm_pu:
        point = feeder.nearest_point(point.action_mw, bus_vm_pu, point)
    for _ in range(MOST_OWN_STEPS):
        linear = LinearFeeder(FeederModel(feeder, point))
        choice = linear.choice_alone(bus_vm_pu)
        # Far from the answer the model may deny that there is one.
        action = choice.action_mw if choice else linear.best_effort(bus_vm_pu)
        moved = np.abs(action - point.action_mw).max(initial=0.0)
        point = feeder.nearest_point(action, bus_vm_pu, point)
        if moved <= SETTLED_SHARE * feeder.controls.max_mw.max(initial=0.0):
            break
    moves = linear.import_slope.imag[:-1] * feeder.controls.is_offer * [-action, feeder.controls.max_mw - action]
    swing_mvar = float(max(moves.max(axis=0).sum(), -moves.min(axis=0).sum()))
    return OwnResponse(linear.around, action, point, choice is not None, swing_mvar)


def excess_and_error(task: tuple[FeederModel, Floats, float, FeederPoint]) -> tuple[ByLimit, ByLimit]:
    """For a planned action and voltage: the excess in its AC state, and the model's error at limits nearly reached."""
    model, action_mw, bus_vm_pu, point = task
    actual = model.feeder.excesses(point.flow.voltages)
    expected = model.feeder.excesses(*model.predict(action_mw, bus_vm_pu))
    errors = (np.abs(error) * (own > NEARLY_REACHED) for error, own in zip(actual - expected, expected, strict=True))
    return actual, ByLimit(*errors)
