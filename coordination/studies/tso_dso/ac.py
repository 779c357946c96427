"""The AC formulation: the market is linearized at AC optima, and each of its solutions is dispatched in AC.

The linear model chooses what each DSO's binding limits are, and proves the bound. With those held, the optimal power
flow of ``networks.opf`` sets the generators and the amounts.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from coordination.studies.tso_dso.ac_dispatch import AcDispatch, request_at
from coordination.studies.tso_dso.causes import cause_of_last_resort, set_points_matter
from coordination.studies.tso_dso.feasibility import Feasibility, dispatch_in_time
from coordination.studies.tso_dso.linear_window import MONITORED_USAGE, LinearWindow
from coordination.studies.tso_dso.plan import IntervalPlan
from coordination.studies.tso_dso.window import Candidate, Window
from decomposition.problem import Floats, Ints
from decomposition.procurement.lps import piece_holding
from decomposition.procurement.problem import ProcurementSolution
from networks.grid import Complexes
from networks.linearization import taylor
from networks.opf.ac import COST_TOLERANCE
from networks.opf.model import OpfModel
from networks.opf.step import Curvature
from networks.opf.tangents import Tangents

FAR_VOLTAGE_PU = 0.005  # a feeder whose model was made further from its first AC voltage gets a new one
LARGEST_IMPRECISION = 1e-4


@dataclass(frozen=True, eq=False, kw_only=True)
class AcCandidate(Candidate):
    dispatch: AcDispatch


@dataclass
class Ac:
    """``anchor`` is where the window is linearized. ``monitored`` and ``tangents`` are what solutions called for."""

    feasibility: Feasibility
    name: str = "ac"
    anchor: AcDispatch = field(init=False)
    monitored: Ints = field(init=False)
    tangents: Tangents | None = None

    def start(self, window: Window) -> None:
        self.monitored, self.tangents = np.zeros(0, dtype=np.int64), None
        self.anchor = self.feasibility.dispatch(window)
        for interval, plan in zip(window.intervals[: window.seen], self.anchor.plans, strict=False):
            vm_pu = [feeder.bus_vm_pu for feeder in plan.feeders]
            interval.linearize_near(vm_pu, FAR_VOLTAGE_PU, window.run.pool)
        self._follow(window, self.anchor)

    def linearize(self, window: Window, *, blind: bool = False) -> LinearWindow:
        anchor, old = self.anchor, self.anchor.transmission
        intervals = [
            replace(own, blocks=new) for own, new in zip(old.intervals, window.blocks(blind=blind), strict=True)
        ]
        transmission = replace(old, intervals=intervals, last_resort=old.last_resort or blind, holding="enforced")
        model = OpfModel(transmission.grid, extension=transmission.extension)
        request = request_at(model, anchor.states)
        x, centre = request.x, _centre(anchor, model)
        flows, voltages = taylor(model.grid, model.voltages(x)), model.voltages(x + centre)
        polygons = transmission.polygons(voltages, flows_mva := flows.at(model.grid, voltages))
        near_limit = np.flatnonzero(polygons.usage(flows_mva, voltages.vs) > MONITORED_USAGE)
        curvature = Curvature.of(model, request)
        if self.tangents is None:
            self.tangents = _with_cost_curves(Tangents(curvature, centre), model)
        return LinearWindow(
            transmission=transmission,
            model=model,
            x=x,
            flows=flows,
            polygons=polygons,
            monitored=np.union1d(self.monitored, near_limit),
            tangents=replace(self.tangents, curvature=curvature, centre=centre),
        )

    def monitor(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> bool:
        broken = linear.broken_sides(solution)
        self.monitored = np.union1d(self.monitored, broken)
        return bool(len(broken))

    def dispatch(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> Candidate | None:
        """Where the solution's pieces have no AC dispatch, or there is no solution, the TSO buys all that is needed."""
        found = None
        if solution.x is not None:
            procurements = (block.procurement for block in linear.transmission.blocks)
            pieces = window.run.pool.map(piece_holding, list(zip(procurements, solution.purchases, strict=True)))
            found = dispatch_in_time(
                window, linear.transmission, pieces, self.anchor.states, self.anchor.prices_from_here
            )
        if found is None or not found.feasible:
            found = self.feasibility.dispatch(window)
        return self._candidate(window, found)

    def with_imports(self, window: Window, candidate: Candidate, errors_mva: Complexes) -> Candidate | None:
        assert isinstance(candidate, AcCandidate)
        old = candidate.dispatch
        binding, *others = old.transmission.intervals
        blocks = [own.with_import_error(error) for own, error in zip(binding.blocks, errors_mva.tolist(), strict=True)]
        transmission = replace(old.transmission, intervals=[replace(binding, blocks=blocks), *others])
        found = dispatch_in_time(window, transmission, old.pieces, old.states, old.prices_from_here)
        return self._candidate(window, found) if found.feasible else None

    def move_to(self, window: Window, candidate: Candidate, *, unsettled: bool) -> None:
        assert isinstance(candidate, AcCandidate)
        self.anchor = candidate.dispatch
        self.feasibility.states = self.anchor.states
        self._follow(window, self.anchor)

    def tighten(self, window: Window, linear: LinearWindow, solution: ProcurementSolution) -> bool:
        assert linear.tangents is not None
        negligible = window.market.settings.absolute_gap / 4 / (linear.model.base_cost * window.market.hours)
        refined = linear.tangents.refined(linear.point(solution) - linear.x, negligible)
        self.tangents = refined or self.tangents
        return self.monitor(window, linear, solution) or refined is not None

    def explained(self, window: Window, candidate: Candidate) -> IntervalPlan:
        assert isinstance(candidate, AcCandidate)
        plan, found = candidate.plans[0], candidate.dispatch
        if not (plan.relaxed or window.uses_last_resort(0, plan)):
            return plan
        return replace(plan, cause=cause_of_last_resort(found), set_points_matter=set_points_matter(window, found))

    @staticmethod
    def _candidate(window: Window, found: AcDispatch) -> AcCandidate:
        window.binding.flow = found.flows[0]
        return AcCandidate(found.plans, found.cost, _precision(found), dispatch=found)

    @staticmethod
    def _follow(window: Window, found: AcDispatch) -> None:
        for interval, flow in zip(window.intervals, found.flows, strict=True):
            interval.flow = flow
            interval.fit_voltage_ranges(window.market)


def _centre(anchor: AcDispatch, model: OpfModel) -> Floats:
    """The optimum of the second-order model at the anchor, as a step in another model of the window."""
    centre, old = np.zeros(model.size), anchor.model
    if (step := anchor.free_step) is not None:
        centre[model.vs], centre[model.angle] = step.change[old.vs], step.change[old.angle]
        centre[model.outputs] = step.change[old.outputs] * old.base_mva / model.base_mva
    return centre


def _with_cost_curves(tangents: Tangents, model: OpfModel) -> Tangents:
    """Any purchase moves the generators, so those with quadratic costs need their tangents from the start."""
    curved = np.flatnonzero(model.curvature[model.outputs])
    first_output = len(tangents.curvature.weight) - len(model.outputs)
    return tangents.with_ladders(first_output + curved, (model.upper - model.lower)[model.outputs[curved]] / 4)


def _precision(found: AcDispatch) -> float:
    """How far the search's tolerance may leave the cost above that of its local optimum."""
    per_window = found.model.base_cost * found.transmission.market.hours
    size = max(abs(found.cost), per_window)
    gain = 0.0 if found.free_step is None else found.cost - per_window * found.free_step.solution.objective
    return min(max(gain, 0.0), LARGEST_IMPRECISION * size) + COST_TOLERANCE * size
