"""Classical Benders decomposition of a mixed-integer linear problem."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from decomposition.errors import InputError
from decomposition.highs import Solver, solve_linear
from decomposition.pool import LocalPool, Pool
from decomposition.problem import Bools, Floats, Ints, LinearProblem, Solution, connected_parts
from decomposition.progress import UNBOUNDED, Bounds, Control


@dataclass(frozen=True, eq=False)
class _Subproblem:
    """An LP whose rows shift by ``linking @ proposal``; ``columns`` are its places in the whole problem."""

    problem: LinearProblem
    linking: sparse.csr_array
    columns: Ints


@dataclass(frozen=True, eq=False)
class _Cut:
    """``constant + slope @ proposal`` is at most the subproblem's cost, or, if not ``feasible``, at most 0."""

    feasible: bool
    constant: float
    slope: Floats


@dataclass
class _Master:
    """The complicating columns, then one cost estimate per subproblem."""

    problem: LinearProblem
    subproblems: int
    cuts: list[tuple[int, _Cut]] = field(default_factory=list)

    def with_cuts(self) -> LinearProblem:
        base, count = self.problem, self.subproblems
        estimates = sparse.lil_array((len(self.cuts), count))
        for row, (subproblem, cut) in enumerate(self.cuts):
            estimates[row, subproblem] = -float(cut.feasible)
        slopes = sparse.csr_array(np.array([cut.slope for _, cut in self.cuts]))
        empty = sparse.csr_array((base.row_count, count))
        return LinearProblem(
            cost=np.concatenate([base.cost, np.ones(count)]),
            offset=base.offset,
            matrix=sparse.block_array([[base.matrix, empty], [slopes, estimates]], format="csr"),
            row_lower=np.concatenate([base.row_lower, np.full(len(self.cuts), -np.inf)]),
            row_upper=np.concatenate([base.row_upper, [-cut.constant for _, cut in self.cuts]]),
            lower=np.concatenate([base.lower, np.full(count, -np.inf)]),
            upper=np.concatenate([base.upper, np.full(count, np.inf)]),
            integer=np.concatenate([base.integer, np.zeros(count, dtype=bool)]),
        )


def solve_benders(
    problem: LinearProblem,
    pool: Pool | None = None,
    control: Control | None = None,
    *,
    complicating: Bools | None = None,
    presolve: bool = True,
) -> Solution:
    """Keep the ``complicating`` columns (by default the integers) in a master; solve the rest as LPs.

    Parts of the rest that share no row are separate subproblems, spread over the pool. The first cuts come
    from the duals of the linear relaxation, so the master starts at that relaxation's bound.
    """
    pool, bounds = pool or LocalPool(), Bounds(control or Control())
    complicating = problem.integer if complicating is None else complicating
    if len(left_out := np.flatnonzero(problem.integer & ~complicating)):
        raise InputError(f"{problem.column_name(left_out[0])} is integer, so it must be a complicating variable.")
    columns = np.flatnonzero(complicating)
    master_rows, parts = _partition(problem, complicating)
    relaxation = Solver(problem.relaxed(), presolve="on" if presolve else "off")
    if not parts or not len(columns) or relaxation.solve() != "optimal":
        return _solve_whole(problem, bounds, presolve)

    subproblems = [_Subproblem(problem.part(r, c), problem.matrix[r][:, columns], c) for r, c in parts]
    master = _Master(replace(problem.part(master_rows, columns), offset=problem.offset), len(parts))
    x, duals = relaxation.x, relaxation.row_duals
    for index, (subproblem, (rows, _)) in enumerate(zip(subproblems, parts, strict=True)):
        cost = subproblem.problem.objective(x[subproblem.columns])
        master.cuts.append((index, _cut_through(subproblem, x[columns], cost, duals[rows], feasible=True)))

    master_control = Control(gap=bounds.control.gap / 4, deadline=bounds.control.deadline)
    proposed: set[bytes] = set()
    while not bounds.closed and not bounds.control.expired:
        plan = solve_linear(master.with_cuts(), master_control, presolve=presolve)
        if plan.status == "unbounded":
            return UNBOUNDED
        bounds.prove(plan.bound)
        if plan.x is not None and not bounds.closed:
            proposal = plan.x[: len(columns)]
            if proposal.tobytes() in proposed:
                break  # its cuts are known, so the master ran out of time or of precision
            proposed.add(proposal.tobytes())
            answers = pool.map(_evaluate, [(subproblem, proposal, presolve) for subproblem in subproblems])
            master.cuts += enumerate(cut for cut, _ in answers)
            if all(cut.feasible for cut, _ in answers):
                x = np.empty(problem.column_count)
                x[columns] = proposal
                for subproblem, (_, values) in zip(subproblems, answers, strict=True):
                    x[subproblem.columns] = values
                bounds.offer(problem.objective(x), x)
        bounds.log()
    return bounds.solution()


def _solve_whole(problem: LinearProblem, bounds: Bounds, presolve: bool) -> Solution:
    """There is nothing to split, or the relaxation is infeasible or unbounded and gives no first cut."""
    solution = solve_linear(problem, bounds.control, presolve=presolve)
    bounds.objective, bounds.bound = solution.objective, solution.bound
    bounds.log()
    return solution


def _partition(problem: LinearProblem, complicating: Bools) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """The master's rows, and the rows and columns of each subproblem."""
    others = np.flatnonzero(~complicating)
    row_labels, column_labels = connected_parts(problem.matrix[:, others])
    labels = np.unique(column_labels)
    parts: list[tuple[Ints, Ints]] = [
        (np.flatnonzero(row_labels == label), others[column_labels == label]) for label in labels
    ]
    return np.flatnonzero(~np.isin(row_labels, labels)), parts


def _evaluate(task: tuple[_Subproblem, Floats, bool]) -> tuple[_Cut, Floats]:
    subproblem, proposal, presolve = task
    shift = subproblem.linking @ proposal
    problem = subproblem.problem
    problem = replace(problem, row_lower=problem.row_lower - shift, row_upper=problem.row_upper - shift)
    solver = Solver(problem, presolve="on" if presolve else "off")
    feasible = solver.solve() == "optimal"
    if not feasible:
        # Presolve leaves no dual ray behind, but the least total violation has duals that do the same job.
        solver = Solver(_least_violation(problem))
        solver.solve_to_optimality("a subproblem's least violation")
    return _cut_through(subproblem, proposal, solver.objective, solver.row_duals, feasible), solver.x


def _cut_through(subproblem: _Subproblem, proposal: Floats, value: float, duals: Floats, feasible: bool) -> _Cut:
    slope = -(subproblem.linking.T @ duals)
    # A tiny violation would pass within the master's tolerance, so such a cut is scaled up.
    scale = 1.0 if feasible else 1e-3 / min(max(value, 1e-7), 1e-3)
    return _Cut(feasible, scale * (value - float(slope @ proposal)), scale * slope)


def _least_violation(problem: LinearProblem) -> LinearProblem:
    rows = problem.row_count
    slack = sparse.eye_array(rows)
    return LinearProblem(
        cost=np.concatenate([np.zeros(problem.column_count), np.ones(2 * rows)]),
        matrix=sparse.hstack([problem.matrix, slack, -slack], format="csr"),
        row_lower=problem.row_lower,
        row_upper=problem.row_upper,
        lower=np.concatenate([problem.lower, np.zeros(2 * rows)]),
        upper=np.concatenate([problem.upper, np.full(2 * rows, np.inf)]),
        integer=np.zeros(problem.column_count + 2 * rows, dtype=bool),
    )
