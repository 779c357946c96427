"""One case of each engine, small enough to run often and long enough to be disturbed."""

import json
from functools import cache

import pandas as pd

import coordination

STUDIES = {
    "market": ("tso-dso-many", {"feeders.count": 12, "horizon.intervals": 2, "horizon.window": 2}),
    "fleet": ("fleet", {"fleet.count": 1500, "compare": False, "simulation.draws": 20}),
    "hedging": ("vpp", {"method": "hedging", "scenarios.count": 30, "fleet.count": 10, "risk.frontier": [0.25]}),
    "shapley": ("dr-pricing-118", {"participants.count": 11}),
    "line-rating": ("dlr", {"horizon.intervals": 48, "hosting.shares": [1.0], "priority.compared": 2}),
}


def arguments(study):
    name, keys = STUDIES[study]
    return [name, *(f"--set={key}={json.dumps(value)}" for key, value in keys.items())]


@cache
def case_of(study):
    return coordination.load_case(*STUDIES[study])


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_same_output(folder, expected):
    """To the last digit that is written. Only times and where the work ran may differ."""

    def names(of):
        return sorted(str(path.relative_to(of)) for path in of.rglob("*"))

    def answer(of):
        own = ("seconds", "workers", "tasks_by_node", "tasks_resumed")
        return {key: value for key, value in summary_in(of).items() if key not in own}

    assert names(folder) == names(expected)
    assert answer(folder) == answer(expected)
    assert (folder / "case.toml").read_text() == (expected / "case.toml").read_text()
    for path in expected.glob("*.csv"):
        tables = (pd.read_csv(of / path.name).drop(columns="seconds", errors="ignore") for of in (folder, expected))
        pd.testing.assert_frame_equal(*tables, check_exact=True, obj=path.name)
