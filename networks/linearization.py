"""Branch flows, exact and as linear functions of squared voltages and angles.

Equation numbers are those of Bakhtiari, Hesamzadeh and Bunn, in Bakhtiari's thesis (Luleå, 2022), Paper F.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from decomposition.problem import Floats, Ints
from networks.grid import Complexes, Grid


@dataclass(frozen=True, eq=False)
class Voltages:
    """Squared magnitudes (``vs``) and angles by bus."""

    vs: Floats
    angle_rad: Floats

    @staticmethod
    def joined(parts: Sequence["Voltages"]) -> "Voltages":
        """For their grids as islands of one."""
        return Voltages(np.concatenate([own.vs for own in parts]), np.concatenate([own.angle_rad for own in parts]))

    @property
    def vm_pu(self) -> Floats:
        return np.sqrt(np.maximum(self.vs, 0.0))


def _mutual_power(grid: Grid, voltages: Voltages) -> Complexes:
    ends, vs, angle = grid.branches, voltages.vs, voltages.angle_rad
    turn = np.exp(1j * (angle[ends.near] - angle[ends.far] - ends.shift_rad))
    return ends.y_mutual.conj() * np.sqrt(vs[ends.near] * vs[ends.far]) * turn


def ac_flows_mva(grid: Grid, voltages: Voltages) -> Complexes:
    """The power entering each branch end."""
    return grid.branches.y_self.conj() * voltages.vs[grid.branches.near] + _mutual_power(grid, voltages)


def ac_injections_mva(grid: Grid, voltages: Voltages) -> Complexes:
    """The power that each bus must feed into its branches and shunts."""
    return grid.at_buses(grid.branches.near, ac_flows_mva(grid, voltages)) + grid.y_shunt.conj() * voltages.vs


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearFlows:
    """The power entering each end: ``constant + by_near vs_near + by_far vs_far + by_angle (θ_near - θ_far)``.

    ``vm_pu`` holds the bus voltages at which current limits are turned into limits on power.
    """

    constant: Complexes
    by_near: Complexes
    by_far: Complexes
    by_angle: Complexes
    vm_pu: Floats

    def at(self, grid: Grid, voltages: Voltages) -> Complexes:
        return self.constant + self.change(grid, voltages.vs, voltages.angle_rad)

    def change(self, grid: Grid, vs: Floats, angle_rad: Floats) -> Complexes:
        """The flows' change for a change of voltages; buses lie along the last axis."""
        near, far = grid.branches.near, grid.branches.far
        by_voltage = self.by_near * vs[..., near] + self.by_far * vs[..., far]
        return by_voltage + self.by_angle * (angle_rad[..., near] - angle_rad[..., far])

    def injection_slopes(self, grid: Grid) -> tuple[Ints, Ints, Complexes]:
        """How each bus's injection changes with [vs, θ], as (bus, variable, slope) entries that add up."""
        near, far, buses = grid.branches.near, grid.branches.far, np.arange(grid.bus_count)
        return (
            np.concatenate([near, near, near, near, buses]),
            np.concatenate([near, far, grid.bus_count + near, grid.bus_count + far, buses]),
            np.concatenate([self.by_near, self.by_far, self.by_angle, -self.by_angle, grid.y_shunt.conj()]),
        )

    def anchored(self, grid: Grid, around: Voltages) -> "LinearFlows":
        """The same slopes through the AC flows at ``around``."""
        constant = ac_flows_mva(grid, around) - self.change(grid, around.vs, around.angle_rad)
        return replace(self, constant=constant, vm_pu=around.vm_pu)


def taylor(grid: Grid, around: Voltages) -> LinearFlows:
    """(1b) and (1c): the first-order expansion of the AC flows, losses included."""
    ends, mutual = grid.branches, _mutual_power(grid, around)
    by_angle = 1j * mutual
    return LinearFlows(
        # The flows are homogeneous in the squared voltages, so only the angle term leaves a constant.
        constant=-by_angle * (around.angle_rad[ends.near] - around.angle_rad[ends.far]),
        by_near=ends.y_self.conj() + mutual / (2 * around.vs[ends.near]),
        by_far=mutual / (2 * around.vs[ends.far]),
        by_angle=by_angle,
        vm_pu=around.vm_pu,
    )


def decoupled(grid: Grid, around: Voltages | None = None) -> LinearFlows:
    """(2b) and (2c): active power follows the angles alone, and reactive power the voltages alone.

    As printed the model is lossless. Anchored ``around`` an AC state, it carries that state's losses.
    """
    ends = grid.branches
    susceptance = ends.y_mutual.imag
    flows = LinearFlows(
        constant=-susceptance * ends.shift_rad + 0j,
        by_near=-1j * (ends.y_self.imag + susceptance / 2),
        by_far=-1j * susceptance / 2,
        by_angle=susceptance + 0j,
        vm_pu=np.ones(grid.bus_count),
    )
    return flows if around is None else flows.anchored(grid, around)
