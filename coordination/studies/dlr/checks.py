"""Independent checks: the ramps between all hours, and the hardest hours and a sample replayed in pandapower."""

import copy
from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd

from coordination.report import Check
from coordination.studies.dlr.solve import Rated
from decomposition.problem import Ints
from networks.edits import scale_powers
from networks.net_tables import Net
from networks.replay import (
    for_saving,
    loading_percent,
    outputs_mva,
    run_ac,
    set_outputs,
    set_voltages,
    voltage_excess_pu,
)
from networks.series.solve import RAMP_TOLERANCE_MW, Solved

SAMPLED, HARDEST = 16, 8


def replayed_hours(rated: Rated) -> Ints:
    hardest = np.argsort(-rated.screening.static.states.price.real.max(axis=1), kind="stable")[:HARDEST]
    return np.union1d(hardest, np.random.default_rng(0).choice(len(rated.year), SAMPLED))


def hour_as_net(rated: Rated, solved: Solved, hour: int) -> Net:
    """With the hour's loads, EVs, ratings and dispatch."""
    inputs, states = rated.year.inputs, solved.states
    net, grid = copy.deepcopy(inputs.net), inputs.grid
    scale_powers(net, grid, np.full(grid.bus_count, inputs.load_factor[hour]), inputs.generation_factor[hour])
    buses, ev_mw = np.flatnonzero(inputs.ev_share), rated.screening.ev_count * rated.year.ev_kw[hour] / 1000
    pp.create_loads(
        net,
        [grid.label_of[bus] for bus in buses.tolist()],
        ev_mw * inputs.ev_share[buses],
        name="EVs",
    )
    net.line.loc[[grid.branches.elements[line][1] for line in inputs.lines], "max_i_ka"] *= solved.series.rating_factor[
        hour, inputs.lines
    ]
    unserved = [grid.generators.elements[unit][1] for unit in np.flatnonzero(inputs.is_unserved)]
    net.sgen.loc[unserved, "max_p_mw"] = solved.series.max_p_mw[hour, inputs.is_unserved]
    set_outputs(net, grid, states.p_mw[hour], states.q_mvar[hour])
    set_voltages(net, grid, np.sqrt(states.vs[hour]))
    return net


def _plans(rated: Rated) -> dict[str, Solved]:
    return {"static": rated.screening.static} | ({"chosen": rated.chosen[1]} if rated.chosen else {})


def saved_nets(rated: Rated) -> Iterator[tuple[str, str]]:
    for name, solved in _plans(rated).items():
        for hour in replayed_hours(rated).tolist():
            yield (
                f"{name}-{hour}",
                for_saving(hour_as_net(rated, solved, hour), solved.series.grid, solved.states.voltages(hour)),
            )


def replay_table(rated: Rated) -> pd.DataFrame:
    grid, rows = rated.year.inputs.grid, []
    for name, solved in _plans(rated).items():
        for hour in replayed_hours(rated).tolist():
            net, measures = hour_as_net(rated, solved, hour), [np.nan] * 3
            if run_ac(net, (grid, solved.states.voltages(hour))):
                error_mw = grid.at_buses(
                    grid.generators.bus, outputs_mva(net, grid).real - solved.states.p_mw[hour]
                ).real
                measures = [np.abs(error_mw).max(), loading_percent(net, grid).max(), voltage_excess_pu(net, grid)]
            rows.append((hour, rated.year.inputs.profiles.label(hour), name, *measures))
    return pd.DataFrame(
        rows, columns=["interval", "time", "plan", "power_mismatch_mw", "loading_percent", "voltage_excess_pu"]
    )


def rating_checks(rated: Rated, replay: pd.DataFrame) -> list[Check]:
    worst, peak_mw = (
        replay.max(numeric_only=True, skipna=False),
        rated.screening.static.series.demand_mva.real.sum(axis=1).max(),
    )
    holds = (
        worst.loading_percent <= 100.1
        and worst.voltage_excess_pu <= 1e-3
        and worst.power_mismatch_mw <= 1e-4 * abs(peak_mw)
    )
    detail = (
        f"In {replay.interval.nunique()} hours, the hardest among them, "
        f"branches carry at most {worst.loading_percent:.2f}%, "
        f"voltages pass their limits by {worst.voltage_excess_pu:.1e} pu, "
        f"and the supply differs by {worst.power_mismatch_mw:.1e} MW."
    )
    checks = [Check("Sampled hours hold in pandapower's AC power flow", bool(holds), detail)]
    if np.isfinite(ramp_mw := rated.screening.static.series.ramp_mw).any():
        solved = [
            *_plans(rated).values(),
            rated.screening.dynamic,
            *(one.solved for one in rated.hosting.values() if one.solved),
        ]
        excess_mw = max((np.abs(np.diff(one.states.p_mw, axis=0)) - ramp_mw).max(initial=0.0) for one in solved)
        detail = f"No step passes its limit by more than {excess_mw:.1e} MW."
        checks.append(
            Check("Ramps hold between all hours", excess_mw <= RAMP_TOLERANCE_MW + 1e-6 * abs(peak_mw), detail)
        )
    return checks
