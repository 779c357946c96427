"""Clear the market window by window. Whatever ends it early, the intervals cleared so far are kept."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from coordination.rolling import rolling_windows
from coordination.studies.tso_dso.ac import Ac
from coordination.studies.tso_dso.cleared import Cleared, Clearing, SolvedWindow
from coordination.studies.tso_dso.decoupled import Decoupled, NeedsAcError
from coordination.studies.tso_dso.forecast import Forecast
from coordination.studies.tso_dso.interval import Interval
from coordination.studies.tso_dso.market import Market
from coordination.studies.tso_dso.passes import clear_window
from coordination.studies.tso_dso.saved_windows import SavedWindows, Standing
from coordination.studies.tso_dso.schemes import Scheme
from coordination.studies.tso_dso.window import OutOfTimeError, Window
from coordination.study import Run
from decomposition.errors import InfeasibleError, SolverError
from networks.power_flow import DivergedError


def clear_market(
    market: Market, scheme: Scheme, length: int, forecast: Callable[[int], Forecast], run: Run, tag: str = ""
) -> Clearing:
    saved = SavedWindows(market, run, tag)
    standing = saved.restore() or Standing(Clearing(scheme.name, length))
    clearing = standing.clearing
    for ahead in rolling_windows(market.profiles.binding, length, len(market.profiles))[len(clearing.cleared) :]:
        label = market.profiles.label(ahead.start)
        try:
            for index in ahead[len(standing.intervals) :]:
                if run.expired:
                    raise OutOfTimeError
                standing.intervals.append(Interval.of(forecast(index), scheme.terms(forecast(index))))
            window = Window(
                market=market,
                run=run,
                tag=tag,
                intervals=standing.intervals,
                seen=scheme.intervals_seen(length),
                previous=(clearing.cleared[-1].plan if clearing.cleared else forecast(0)).schedule,
                warm=standing.warm,
            )
            cleared, solved = bind(window, scheme, standing)
        except InfeasibleError as error:
            return replace(clearing, ending=str(error), ended_as="infeasible")
        except OutOfTimeError:
            return replace(clearing, ending=f"The time limit came before {label} was cleared.", ended_as="stopped")
        except (SolverError, DivergedError, np.linalg.LinAlgError) as error:
            return replace(clearing, ending=f"A solver failed in the window from {label}. {error}", ended_as="stopped")
        clearing.first_window = clearing.first_window if clearing.cleared else solved
        clearing.cleared.append(cleared)
        standing.intervals = standing.intervals[1:]
        saved.save(standing)
    return clearing


def bind(window: Window, scheme: Scheme, standing: Standing) -> tuple[Cleared, SolvedWindow | None]:
    """In the decoupled model if that is asked for and holds in AC. After a window that needs AC, all get it."""
    market = window.market
    if market.settings.transmission.formulation == "decoupled" and market.holds_set_points and not standing.ac.states:
        with suppress(NeedsAcError, InfeasibleError, SolverError, DivergedError):
            cleared, solved = clear_window(window, Decoupled(), scheme)
            if not cleared.fault or window.run.expired:
                return cleared, solved
        window.intervals[:] = [Interval.of(own.forecast, scheme.terms(own.forecast)) for own in window.intervals]
    return clear_window(window, Ac(standing.ac), scheme)
