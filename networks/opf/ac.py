"""The AC optimal power flow: linearize, solve within a trust region, and repeat until the AC flows agree.

The problem is not convex. What is found is a local optimum, or a local minimum of how far the limits are missed.
"""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from decomposition.problem import Bools, Floats
from decomposition.progress import Control, Iteration
from networks.grid import Complexes
from networks.linearization import Voltages, ac_flows_mva
from networks.opf.dispatch import Dispatch, Outcome
from networks.opf.misses import Conflict, find_conflicts, misses, weighted_sum
from networks.opf.model import OpfModel
from networks.opf.step import Step, StepRequest, take_step
from networks.power_flow import allowed_mva, idle_voltages

MOST_ITERATIONS = 100
LARGEST_RADIUS, SMALLEST_RADIUS = 0.5, 1e-7  # in radians across a branch, and in squared per unit
MISS_TOLERANCE = 1e-5  # in typical loads
COST_TOLERANCE = 1e-6
WATCHED_LOADING, WATCHED_ANGLE_RAD = 0.85, 0.05
WIDER_BY = 1e-3
PATIENT_ITERATIONS = 30
LEAST_COST_WEIGHT = 1e-4  # for the dearest unit


def solve_ac_opf(
    model: OpfModel, control: Control | None = None, *, most_iterations: int = MOST_ITERATIONS, starts: int = 1
) -> Dispatch:
    """The best of so many starts: first flat, then from seeded voltages and prices."""
    control, found = control or Control(), []
    for start in range(starts):
        found.append(AcSearch(model, cold_start(model, start), control).run(most_iterations).dispatch())
        if control.expired:
            break
    best = min(found, key=lambda one: (not one.feasible, one.status == "stopped", one.cost_per_h * one.feasible))
    return replace(best, iterations=sum(one.iterations for one in found))


def cold_start(model: OpfModel, number: int = 0) -> StepRequest:
    """Flat for the number 0, and seeded for the others."""
    grid, rng, nothing = model.grid, np.random.default_rng(number), np.empty(0, dtype=np.int64)
    flat, price = idle_voltages(grid, 1.0), 1.0 + 0j
    if number:
        flat = Voltages(rng.uniform(0.9, 1.1) ** 2 * flat.vs, flat.angle_rad)
        price = 10 ** rng.uniform(0, 2) * np.exp(1j * rng.uniform(-1, 1))
    return StepRequest(
        x=model.point(flat),
        end_prices=np.full(2 * len(grid.branches), price),
        radius=LARGEST_RADIUS,
        watched_ends=nothing,
        watched_angles=nothing,
    )


@dataclass(frozen=True, eq=False)
class AcPoint:
    """Where a search stands. Unless it was stopped, ``step`` is the one that led there."""

    model: OpfModel
    x: Floats
    status: Outcome
    iterations: int
    step: Step | None = None

    @cached_property
    def flows_mva(self) -> Complexes:
        return ac_flows_mva(self.model.grid, self.model.voltages(self.x))

    @cached_property
    def missed(self) -> dict[str, Floats]:
        return misses(self.model, self.x, self.flows_mva)

    @property
    def feasible(self) -> bool:
        return _holds(self.missed)

    @property
    def missed_in_all(self) -> float:
        return weighted_sum(self.model, self.missed)

    @property
    def conflicts(self) -> list[Conflict]:
        if (step := self.step) is None or self.status != "infeasible":
            return []
        duals = step.solution.row_duals, step.solution.column_duals, step.rating_duals
        return find_conflicts(self.model, self.missed, step.rows, *duals)

    def dispatch(self) -> Dispatch:
        step = self.step if self.status == "optimal" else None
        return Dispatch.at(
            self.model,
            self.x,
            self.flows_mva,
            status=self.status,
            feasible=self.feasible,
            iterations=self.iterations,
            prices=None if step is None else step.rows.prices(step.solution.row_duals) / step.cost_weight,
            rating_duals=None if step is None else step.rating_duals / step.cost_weight,
            conflicts=self.conflicts,
        )


@dataclass
class AcSearch:
    """``request`` is the whole state. While no step can keep the limits, they give way at a rising price."""

    model: OpfModel
    request: StepRequest
    control: Control
    cost_weight: float = 1.0
    iteration: int = 0
    best_x: Floats | None = None
    last_move: Floats | None = None
    last_missed: float = math.inf
    started: float = field(default_factory=time.perf_counter)

    @property
    def can_go_on(self) -> bool:
        return not self.control.expired and self.request.radius >= SMALLEST_RADIUS

    def run(self, most_iterations: int) -> AcPoint:
        """Until so many iterations are done in all. A search that was stopped can be run further."""
        model = self.model
        while self.iteration < most_iterations and self.can_go_on:
            self.iteration = iteration = self.iteration + 1
            if (step := self.next_step()) is None:
                self.request = replace(self.request, radius=self.request.radius / 4)
                continue
            x = model.settled(self.request.x + step.change)
            flows_mva = ac_flows_mva(model.grid, model.voltages(x))
            missed = misses(model, x, flows_mva)
            self.log(iteration, x, _holds(missed))
            if _holds(missed) and self.has_settled(step, x):
                return AcPoint(model, x, "optimal", iteration, step)
            if self.best_x is None and self.is_stuck(step, weighted_sum(model, missed)):
                return AcPoint(model, x, "infeasible", iteration, step)
            self.move(step, x, flows_mva, weighted_sum(model, missed), patient=iteration < PATIENT_ITERATIONS)
        return AcPoint(model, self.request.x if self.best_x is None else self.best_x, "stopped", self.iteration)

    def next_step(self) -> Step | None:
        """With the limits held if they can be. None if the solver fails either way."""
        step = take_step(self.model, self.request, self.control.deadline)
        if step is None and self.request.cost_weight is None and not self.control.expired:
            self.request = replace(self.request, cost_weight=self.cost_weight)
            return take_step(self.model, self.request, self.control.deadline)
        return step

    @property
    def least_weight(self) -> float:
        return LEAST_COST_WEIGHT / self.model.dearest_price

    def has_settled(self, step: Step, x: Floats) -> bool:
        """Neither the step nor a somewhat longer one gains anything worth having."""
        size = max(abs(self.model.objective(x) - self.model.offset), 1.0)
        return step.gain + WIDER_BY * step.held_back <= COST_TOLERANCE * size * step.cost_weight

    def is_stuck(self, step: Step, missed: float) -> bool:
        """Cost hardly counts any more, and still no step misses the limits by less."""
        settled = (
            abs(missed - self.last_missed) <= 1e-4 * missed + MISS_TOLERANCE
            and step.gain + 1e-3 * step.held_back <= 1e-3 * missed
        )
        return step.cost_weight <= self.least_weight and step.missed > MISS_TOLERANCE and settled

    def move(self, step: Step, x: Floats, flows_mva: Complexes, missed: float, *, patient: bool) -> None:
        model, request = self.model, self.request
        move = np.append(step.change[model.vs], model.differences(step.change))
        size, radius, weight = float(np.abs(move).max()), request.radius, request.cost_weight
        if self.last_move is not None:
            turn = move @ self.last_move / (np.linalg.norm(move) * np.linalg.norm(self.last_move) + 1e-300)
            # A step that undoes the last one has met curvature that the model lacks.
            if turn < (-0.3 if patient else 0.5) and size > np.abs(self.last_move).max() / 2:
                radius = max(size / 2, SMALLEST_RADIUS)
            elif step.missed < MISS_TOLERANCE and self.has_settled(step, x):
                radius = max(size / 4, WIDER_BY / 10)  # only the flows have yet to agree
            elif turn > 0.5 and size > 0.9 * radius:
                radius = min(2 * radius, LARGEST_RADIUS)
        if weight is not None and step.missed < MISS_TOLERANCE / 10:
            weight = None
        elif weight is not None and size < 0.9 * request.radius and missed < 2 * step.missed:
            weight = self.cost_weight = max(weight / 10, self.least_weight)
        elif weight is None and missed < 10.0:
            # So near the end the prices are true. Limits that gave way for less would undo all that was done.
            self.cost_weight = float(
                np.clip(0.5 / np.abs(step.end_prices).max(initial=0.5), self.least_weight, self.cost_weight)
            )
        (loaded, near_limit), self.last_missed = near_their_limits(model, x, flows_mva), missed
        self.last_move, self.request = (
            move,
            StepRequest(
                x=x,
                end_prices=step.end_prices / step.cost_weight,
                radius=radius,
                watched_ends=np.union1d(request.watched_ends, np.flatnonzero(loaded)),
                watched_angles=np.union1d(request.watched_angles, np.flatnonzero(near_limit)),
                cost_weight=weight,
            ),
        )

    def log(self, iteration: int, x: Floats, feasible: bool) -> None:
        objective = self.model.objective
        if feasible and (self.best_x is None or objective(x) < objective(self.best_x)):
            self.best_x = x
        if self.control.on_iteration is not None:
            best = math.inf if self.best_x is None else self.model.base_cost * objective(self.best_x)
            self.control.on_iteration(Iteration(iteration, time.perf_counter() - self.started, -math.inf, best))


def near_their_limits(model: OpfModel, x: Floats, flows_mva: Complexes) -> tuple[Bools, Bools]:
    """The ends near their ratings, and the branches near a limit on their angle."""
    ends, differences = model.grid.branches, model.differences(x)
    room_rad = np.minimum(differences - ends.min_angle_rad, ends.max_angle_rad - differences)
    return np.abs(flows_mva) > WATCHED_LOADING * allowed_mva(
        model.grid, model.voltages(x)
    ), room_rad < WATCHED_ANGLE_RAD


def _holds(missed: dict[str, Floats]) -> bool:
    """The reference bus takes up the sum of the active mismatches, so that has to be small too."""
    worst = max(np.abs(values).max(initial=0.0) for values in missed.values())
    return bool(worst <= MISS_TOLERANCE and abs(missed["balance_p"].sum()) <= 10 * MISS_TOLERANCE)
