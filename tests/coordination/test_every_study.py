"""A small run of every study: it resumes to the same output, and its report works offline in a real browser."""

import re
import shutil
import subprocess
from itertools import pairwise

import pandas as pd
import pytest

from coordination import load_case, run
from coordination.study import STUDIES
from tests.cluster.studies import assert_same_output, summary_in
from tests.coordination.test_damaged_input import PROBLEMS
from tests.networks.small_nets import two_buses

FORECASTS = {"errors.components": 2, "horizon.intervals": 3}
SMALL = {
    "tso-dso": ("tso-dso-load", {"horizon.intervals": 1, "horizon.window": 1}),
    "opf": (two_buses(), {}),
    "fleet": ("fleet", {"fleet.count": 20, "simulation.draws": 20}),
    "vpp": ("vpp", {"scenarios.count": 4, "fleet.count": 3, "risk.frontier": [0.5]}),
    "dr-pricing": ("dr-pricing", {}),
    "scenarios": ("scenarios", {"variables": ["temp_c"], "scenarios.count": 1, "horizon.days": 30}),
    "dlr": ("dlr", {"horizon.intervals": 6, "hosting.shares": [1.0], "priority.compared": 1}),
    "reserve-dispatch": ("reserve-dispatch", FORECASTS | {"sweep": {"risks": [0.1]}}),
    "storage-pricing": ("storage-pricing", FORECASTS | {"sweep": {"bid_steps": 2, "error_scales": [0.5]}}),
    "peak-shaving": ("peak-shaving", {"horizon.days": 1, "sweep": {"confidences": [0]}, "simulation.repetitions": 2}),
    "regulation": ("regulation", {"simulation.repetitions": 2}),
    "microgrid-sizing": (
        "microgrid-sizing",
        {"method": "worst-year", "compare": False, "points": 1, "relative_gap": 0.1},
    ),
    "capacity-credit": ("capacity-credit", {"samples.count": 20}),
    "reserve-procurement": ("reserve-procurement", {"fleet.count": 20, "need.scale": 0.02, "real_time.sweep": [0.9]}),
    "tcl-identify": ("tcl-identify", {"cooling.heating_below_c": 25}),
    "harmonics": ("harmonics", {"samples.count": 100, "method": "measured", "compare": False}),
    "bilevel": ("p.mps", {}),
    "two-stage": ("p.cor", {}),
}
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = [
    *("--headless", "--no-sandbox", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"),
]


@pytest.fixture(scope="module", params=STUDIES)
def ran(request, tmp_path_factory):
    (source, keys), folder = SMALL[request.param], tmp_path_factory.mktemp(request.param)
    for name, text in PROBLEMS.items():
        (folder / name).write_text(text)
    case = load_case(folder / source if source in list(PROBLEMS) else source, keys)
    result = run(case, workers=0, checkpoint=folder / "checkpoint")
    assert (case.settings.study, result.status) == (request.param, "optimal")
    result.save(folder / "out")
    return case, folder


def test_it_resumes_to_the_same_output(ran):
    case, folder = ran
    run(case, workers=0, checkpoint=folder / "checkpoint", resume=True).save(folder / "resumed")
    assert_same_output(folder / "resumed", folder / "out")


def test_its_report_says_optimal_only_with_a_closed_gap(ran):
    gap = summary_in(ran[1] / "out")["gap"]
    (word,) = re.findall(r'<span class="mark optimal">(\w+)', (ran[1] / "out/report.html").read_text())
    assert word == "complete" if gap is None else (word == "optimal" and gap <= 0.1)


def test_its_tables_number_the_same_times_alike(ran):
    tables = [pd.read_csv(file) for file in (ran[1] / "out").glob("*.csv")]
    timed = [table for table in tables if "time" in table]
    assert all(table.columns[list(table).index("time") - 1] == "interval" for table in timed)
    stamps = sorted({stamp for table in timed for stamp in zip(table.interval, table.time.astype(str), strict=True)})
    assert all(0 <= first < second and early < late for (first, early), (second, late) in pairwise(stamps))


def test_it_has_a_report_even_if_there_is_no_time(ran, tmp_path):
    result = run(ran[0], workers=0, time_limit=1e-6)
    assert result.status in ("stopped", "optimal")
    assert result.answer[:20] in result.save(tmp_path / "out").read_text()


def in_browser(page, profile):
    """The page as its scripts leave it, and what they wrote to the console."""
    if BROWSER is None:
        pytest.skip("Chromium is not installed")
    options = [f"--user-data-dir={profile}", "--enable-logging=stderr", "--virtual-time-budget=3000", "--dump-dom"]
    found = subprocess.run(
        [BROWSER, *OFFLINE, *options, page.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    return re.sub(r"<script.*?</script>", "", found.stdout, flags=re.DOTALL), re.findall(r":CONSOLE.*", found.stderr)


def test_a_browser_draws_every_chart_of_its_report_without_errors(ran, tmp_path):
    page = ran[1] / "out/report.html"
    shown, console = in_browser(page, tmp_path)
    charts = re.split(r'<div class="chart[ "]', shown)[1:]
    assert len(charts) == page.read_text().count('<div class="chart" style')
    assert [number for number, chart in enumerate(charts) if not re.search(r'class="(trace |hm")', chart)] == []
    assert ("<h1>" in shown, console) == (True, [])
    assert not re.search(r"\b(nan|undefined)\b", re.sub(r"<[^>]*>", " ", shown), re.IGNORECASE)


def test_the_browser_reports_a_broken_script(tmp_path):
    (page := tmp_path / "broken.html").write_text("<script>missing()</script>")
    assert "missing is not defined" in in_browser(page, tmp_path / "profile")[1][0]
