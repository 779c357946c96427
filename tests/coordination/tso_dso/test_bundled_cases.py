import json

import pandapower as pp
import pytest

from coordination import load_case, run
from tests.coordination.tso_dso.small_cases import small_market, solved


def replayed(path):
    net = pp.from_json(str(path))
    pp.runpp(net, numba=False)
    return net


def assert_holds_in_ac(net):
    assert (net.res_bus.vm_pu >= net.bus.min_vm_pu - 0.002).all()
    assert (net.res_bus.vm_pu <= net.bus.max_vm_pu + 0.002).all()
    assert (net.res_line.i_ka.fillna(0) <= 1.01 * net.line.max_i_ka).all()


@pytest.fixture(scope="module", params=["tso-dso-load", "tso-dso-surplus", "tso-dso-conflict"])
def result(request):
    return solved(load_case(request.param))


def test_six_hours_are_proven_and_pass_every_check(result):
    assert result.status == "optimal"
    assert len(result.tables["intervals"]) == 6
    assert 0 <= result.objective - result.bound <= 6 * 0.1
    assert list(result.summary["checks"].values()) == [True] * 4


def test_both_levels_are_stressed_before_and_neither_after(result):
    violations = result.tables["violations"]
    levels = (
        violations[violations.broken_before].groupby("interval").network.agg(lambda names: {name[:6] for name in names})
    )
    assert levels.tolist() == [{"transm", "feeder"}] * 6
    assert result.metrics["violations_after"] == 0
    assert result.metrics["shed_mwh"] == 0


def test_both_operators_buy(result):
    assert min(result.metrics["tso_flexibility_mwh"], result.metrics["dso_flexibility_mwh"]) > 5


def test_feeders_hold_in_pandapowers_power_flow(result):
    assert result.metrics["feeder_voltage_excess_pu"] <= 0.002
    assert result.metrics["feeder_loading_percent"] <= 101


def test_ramps_carry_from_one_binding_interval_to_the_next(result):
    p_mw = result.tables["dispatch"].query("kind == 'generator'").pivot(index="interval", columns="unit", values="p_mw")
    units = load_case("tso-dso-load").inputs.grid.generators
    usage = p_mw[list(units.names)].diff().abs().max() / (0.02 * units.max_p_mw)
    assert usage.max() == pytest.approx(1)


def test_saved_networks_replay_as_one_system(tmp_path):
    solved(load_case("tso-dso-conflict", {"horizon.intervals": 1, "horizon.window": 1})).save(tmp_path)
    transmission = replayed(tmp_path / "nets/transmission-0.json")
    assert_holds_in_ac(transmission)
    assert (
        transmission.res_gen.q_mvar.between(transmission.gen.min_q_mvar - 0.01, transmission.gen.max_q_mvar + 0.01)
    ).all()
    for name, bus in (("A", 102), ("B", 109)):
        feeder = replayed(tmp_path / f"nets/feeder-{name}-0.json")
        assert_holds_in_ac(feeder)
        (as_load,) = transmission.load[transmission.load.name == f"feeder {name}"].itertuples()
        assert feeder.res_ext_grid.iloc[0].tolist() == pytest.approx([as_load.p_mw, as_load.q_mvar], abs=1e-4)
        assert feeder.ext_grid.vm_pu.iloc[0] == pytest.approx(1.03 * transmission.res_bus.vm_pu[bus], abs=1e-4)


def test_generated_feeders_differ_and_each_is_stressed():
    result = solved(load_case("tso-dso-many", {"feeders.count": 25, "horizon.window": 1}))
    violations = result.tables["violations"]
    assert violations[violations.broken_before].network.str.extract("feeder (.*)")[0].nunique() == 25
    assert result.tables["exchanges"].p_before_mw.nunique() == 25
    assert all(result.summary["checks"].values())


def test_generated_feeders_depend_on_the_seed_and_not_on_the_count():
    def prices(overrides):
        return [offer.price_per_mwh[0] for offer in small_market(overrides).inputs.feeders[1].offers]

    assert prices({}) == prices({"feeders.count": 5}) != prices({"seed": 7})


def test_feeder_that_would_collapse_is_saved_by_shedding():
    keys = {"horizon.intervals": 1, "horizon.window": 1, "feeders.named.B.load_scale": 7, "feeders.scale": 3}
    result = solved(load_case("tso-dso-load", keys))
    assert result.status == "optimal"
    assert "voltage_collapse" in set(result.tables["violations"].quantity)
    assert result.tables["last_resort"].cause.str.contains("voltage limit|rating").all()
    assert all(result.summary["checks"].values())


def test_comparison_has_every_scheme_and_horizon_and_none_beats_the_central_one():
    result = solved(small_market({"compare": True, "horizon.intervals": 2}))
    totals = result.tables["comparison"].groupby(["window", "scheme"]).total_cost.sum()
    assert len(totals) == 8
    assert (totals[2] >= totals[2, "central"] - 0.5).all()
    assert totals[2, "embedded"] == pytest.approx(result.metrics["total_cost"])


def test_time_limit_keeps_what_was_cleared(tmp_path):
    result = run(small_market({"horizon.intervals": 30, "horizon.window": 4}), workers=0, time_limit=1e-3)
    result.save(tmp_path, export=True)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["status"], summary["objective"], summary["gap"]) == ("stopped", None, None)
    assert "time limit" in summary["answer"]


def test_feeder_still_beyond_its_limits_is_not_called_optimal():
    keys = {"replay.max_passes": 1, "replay.voltage_tolerance_pu": 1e-5, "replay.loading_tolerance_percent": 0.01}
    result = solved(small_market(keys | {"feeders.count": 6, "horizon.window": 1}))
    assert result.status == "stopped"
    assert "still broke a limit in AC" in result.answer
