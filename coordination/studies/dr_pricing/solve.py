"""Algorithm 1: the sweep of incentives, the radius of each budget, the tariff, and the shares."""

from dataclasses import dataclass

import numpy as np

from coordination.iteration_log import logger
from coordination.studies.dr_pricing.inputs import PricingInputs
from coordination.studies.dr_pricing.purchase import Purchases
from coordination.studies.dr_pricing.radius import available, tolerable_radii
from coordination.studies.dr_pricing.sweep import IncentiveSweep, sweep_incentives
from coordination.study import Run
from decomposition.problem import Floats
from decomposition.shapley.values import ShapleyValues, shapley_values


@dataclass(frozen=True, eq=False)
class Cover:
    """One ramp case. ``radius`` is by incentive and budget; ``full_cost`` is what full non-response adds.

    ``budget_share`` is the least that covers that, and ``criterion`` is (6) there; both are NaN where none does.
    """

    radius: Floats
    full_cost: Floats
    budget_share: Floats
    criterion: Floats

    @property
    def chosen(self) -> int | None:
        """The incentive with the least criterion; the highest, if several are equal."""
        if np.isnan(self.criterion).all():
            return None
        least = np.nanmin(self.criterion)
        return int(np.flatnonzero(self.criterion <= least + 1e-9 * abs(least))[-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Pricing:
    """``shown`` is the chosen incentive, or else the one with the largest radius.

    ``shapley`` has a column for each of the ``shared`` incentives. ``extra_ramp_share`` is what a case without a
    tariff lacks; it is infinite if no ramp would do.
    """

    sweep: IncentiveSweep
    covers: dict[str, Cover]
    shown: int
    shared: list[int]
    shapley: ShapleyValues
    extra_ramp_share: dict[str, float]


def solve_pricing(inputs: PricingInputs, run: Run) -> Pricing:
    sweep, settings = sweep_incentives(inputs), inputs.settings
    logger.info("Finding the radius of %d budgets at %d incentives.", len(inputs.budget_shares), len(sweep.cost))
    # The tariff's own case is solved even when the time is up.
    names = sorted(inputs.ramps_mw_per_hour, key=lambda name: name != inputs.ramp_case)
    covers = {
        name: cover_of(sweep, inputs.ramps_mw_per_hour[name], run)
        for name in names
        if name == names[0] or not run.expired
    }
    covers = {name: covers[name] for name in inputs.ramps_mw_per_hour if name in covers}
    cover = covers[inputs.ramp_case]
    shown = int(np.argmax(np.nan_to_num(cover.radius[:, -1]))) if cover.chosen is None else cover.chosen
    chosen = sorted({shown, *(own.chosen for own in covers.values() if own.chosen is not None)})
    shared = list(range(len(sweep.cost))) if settings.shapley.incentives == "all" else chosen
    logger.info("Sharing out the saving among %d participants.", len(inputs.offers))
    shapley = shapley_values(
        Purchases(sweep.purchases.dispatch, inputs.incentive_shares[shared], sweep.reference.cost),
        len(inputs.offers),
        run.pool,
        exact=inputs.exact,
        precision=np.where(np.equal(shared, shown) & sweep.buys[shown], settings.shapley.precision, np.inf),
        most_solves=settings.shapley.max_coalitions,
        seed=settings.seed,
        deadline=run.deadline,
    )
    lacking = {
        name: sweep.extra_ramp_share(inputs.ramps_mw_per_hour[name])
        for name, own in covers.items()
        if own.chosen is None
    }
    return Pricing(sweep=sweep, covers=covers, shown=shown, shared=shared, shapley=shapley, extra_ramp_share=lacking)


def cover_of(sweep: IncentiveSweep, ramp_mw_per_hour: Floats, run: Run) -> Cover:
    """Incentives that buy the same share one curve of the extra cost."""
    budgets, count = sweep.inputs.budget_shares, len(sweep.cost)
    groups = sweep.equal_purchases()
    tasks = [
        (sweep.exposure(group[0], ramp_mw_per_hour), np.outer(sweep.payment[group], budgets).ravel())
        for group in groups
    ]
    radius, full_cost = np.full((count, len(budgets)), np.nan), np.full(count, np.nan)
    for group, (radii, full) in zip(groups, run.pool.map(tolerable_radii, tasks), strict=True):
        radius[group], full_cost[group] = radii.reshape(len(group), -1), full
    covered = available(np.outer(sweep.payment, budgets), 1.0) >= full_cost[:, None]
    budget_share = np.where(covered.any(axis=1), budgets[covered.argmax(axis=1)], np.nan)
    # (6) for the participants as a whole: the mean penalty over the mean incentive is the budget's share.
    amount_mw = np.where(sweep.buys, sweep.amount_mw.sum(axis=1), np.nan)
    mean_price = (sweep.price_per_mwh[:, sweep.inputs.offers.bus] * sweep.amount_mw).sum(axis=1) / amount_mw
    return Cover(radius, full_cost, budget_share, budget_share * mean_price / amount_mw)
