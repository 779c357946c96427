"""Find the blocks in a whole bilevel problem, and solve it by them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from decomposition.bilevel.branch_and_price import solve_blocks
from decomposition.bilevel.problem import BilevelProblem, Block, BlockProblem
from decomposition.bilevel.search import solve_whole
from decomposition.pool import Pool
from decomposition.problem import Ints, Solution, connected_parts
from decomposition.progress import Control

MASTER = -1


def solve_bilevel(problem: BilevelProblem, pool: Pool | None = None, control: Control | None = None) -> Solution:
    """Solve a linear bilevel problem: by block if its follower falls into bounded, independent parts."""
    found = find_blocks(problem)
    if found is None:
        return solve_whole(problem, control)
    blocks, columns = found
    solution = solve_blocks(blocks, pool, control)
    return solution if solution.x is None else replace(solution, x=solution.x[np.argsort(columns)], prices=None)


def find_blocks(problem: BilevelProblem) -> tuple[BlockProblem, Ints] | None:
    """The problem in blocks, and where each of its columns stood in the whole; None if it does not split."""
    linear = problem.linear
    column_owner = _column_owners(problem)
    owners = np.unique(column_owner[column_owner != MASTER])
    in_block = column_owner != MASTER
    if len(owners) < 2:
        return None
    row_owner = _sole_owner(linear.matrix, column_owner)
    master_rows, master_columns = np.flatnonzero(row_owner == MASTER), np.flatnonzero(~in_block)
    shared = sparse.csc_array(linear.matrix[master_rows])
    follower_cost = np.zeros(linear.column_count)
    follower_cost[problem.follower_columns] = problem.follower_cost
    blocks, order = [], [master_columns]
    for owner in owners:
        rows, columns = np.flatnonzero(row_owner == owner), np.flatnonzero(column_owner == owner)
        own = np.flatnonzero(np.isin(columns, problem.follower_columns))
        part = BilevelProblem(
            linear=linear.part(rows, columns),
            follower_columns=own,
            follower_rows=np.flatnonzero(np.isin(rows, problem.follower_rows)),
            follower_cost=follower_cost[columns[own]],
        )
        if not np.isfinite(part.linear.implied_bounds()).all():
            return None
        coupling = sparse.csr_array(shared[:, columns])
        touched = np.flatnonzero(np.diff(coupling.indptr))
        blocks.append(Block(problem=part, master_rows=touched, coupling=coupling[touched].toarray()))
        order.append(columns)
    master = replace(linear.part(master_rows, master_columns), offset=linear.offset)
    return BlockProblem(master, blocks), np.concatenate(order)


def _column_owners(problem: BilevelProblem) -> Ints:
    """Columns share a block if rows of the follower join them, or the rows of an integer that is in none."""
    linear = problem.linear
    loose = linear.integer & (abs(linear.matrix[problem.follower_rows]).sum(axis=0) == 0)
    with_integer = np.flatnonzero(abs(linear.matrix) @ loose.astype(float))
    _, labels = connected_parts(linear.matrix[np.union1d(problem.follower_rows, with_integer)])
    needs_block = np.union1d(labels[problem.follower_columns], labels[linear.integer])
    return np.where(np.isin(labels, needs_block), labels, MASTER)


def _sole_owner(matrix: sparse.csr_array, owner: Ints) -> Ints:
    """For each row, the owner that all its entries share, or else the master."""
    rows, columns = matrix.nonzero()
    lowest, highest = np.full(matrix.shape[0], np.iinfo(np.int64).max), np.full(matrix.shape[0], MASTER)
    np.minimum.at(lowest, rows, owner[columns])
    np.maximum.at(highest, rows, owner[columns])
    return np.where(lowest == highest, highest, MASTER)
