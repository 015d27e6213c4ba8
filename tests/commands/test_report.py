import html
import json
import re
import shutil
import subprocess
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.grid.grid import Drawing
from sigp.report import evaluation
from sigp.report.counting import count_time
from sigp.report.diagram import lay_out
from sigp.report.verdict import verdict

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FAR = "变电站<b>$\\x$" + 60 * "x"
FEEDER = {
    "bus": ["S", "A", FAR],
    "parent": ["", "S", "A"],
    "kv": 4.16,
    "r_ohm": [0, 0.3, 0.4],
    "x_ohm": [0, 0.6, 0.5],
    "load_kw": [0, 400, 250],
    "load_kvar": [0, 200, 120],
    "inverter_kva": [0, 300, 220],
    "max_a": [np.nan, 50, np.nan],
}
MEASURE = """
const page = frame.contentDocument, all = (what) => [...page.querySelectorAll(what)];
document.body.textContent = JSON.stringify({
  overflow: Math.max(...[page.documentElement, ...all(".scroll")].map((it) => it.scrollWidth - it.clientWidth)),
  least_font: Math.min(...all("p, li, td, th").map((it) => parseFloat(getComputedStyle(it).fontSize))),
  picture_scales: all("img").map((it) => it.naturalWidth && it.width / it.naturalWidth),
  cards_end: all(".cards")[0].getBoundingClientRect().bottom,
  text: page.body.innerText,
});
"""


@pytest.fixture(scope="module")
def small():
    """A model, and a day that passes the cap on export at noon and must overload a line in the evening."""
    feeder = sigp.read_feeder(pd.DataFrame(FEEDER))
    seen, day = (sigp.synthetic_conditions(feeder, seed=it, step_minutes=30, weather="sunny") for it in (1, 2))
    with warnings.catch_warnings(action="ignore"):
        return sigp.train(sigp.OPF(feeder, 0.98, 1.03, max_export_kw=30), seen, 10), day


@pytest.fixture(scope="module")
def judged(small, tmp_path_factory):
    result, folder = sigp.evaluate(*small), tmp_path_factory.mktemp("report")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        result.save(folder)
    return json.loads((folder / "metrics.json").read_text()), (folder / "report.html").read_text(encoding="utf-8")


def test_energy_and_minutes_are_those_of_the_power_flow(small, judged):
    (model, day), metrics = small, judged[0]
    idle, ours = (metrics["strategies"][it] for it in ("no_control", "controller"))
    flow, answers = sigp.power_flow(model.feeder, day), sigp.Controller(model).run(day)
    assert (idle["loss_kwh"], idle["import_kwh"]) == pytest.approx((flow.loss_kw.sum() / 2, flow.import_kw.sum() / 2))
    over = {"v_min": flow.v_min_pu < 0.98, "current": flow.current_a[:, 1] > 50, "export": flow.import_kw < -30}
    for kind, rows in over.items():
        assert idle["minutes_over"][kind] == 30 * rows.sum() > 0
    assert idle["worst_excess"]["current"] == pytest.approx(2 * flow.current_a[:, 1].max() - 100)
    assert ours["minutes_over"]["any"] == 30 * (answers.status == "infeasible").sum() > 0
    lost = {it: (day[f"pv_kw:{it}"] - answers[f"p_kw:{it}"]).sum() / 2 for it in model.feeder.inverters}
    assert ours["curtailment_kwh_by_inverter"] == pytest.approx(lost)
    load_kwh = day.filter(like="load_kw").to_numpy().sum() / 2
    for it in metrics["strategies"].values():
        assert it["import_kwh"] == pytest.approx(
            load_kwh + it["loss_kwh"] + it["curtailment_kwh"] - metrics["solar_kwh"]
        )


def test_the_page_names_the_overload_that_makes_instants_infeasible(judged):
    banner = html.unescape(re.search(r'class="verdict fair">(.*?)</div>', judged[1], re.DOTALL)[1])
    assert re.search(r'no setpoints can meet.*the line into "A" carries .* of its 50 A', banner, re.DOTALL)


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
@pytest.mark.parametrize(
    ("labels", "minutes", "told"),
    [
        (["2024-06-01 10:15", "2024-06-01 10:00", "2024-06-01 10:30"], [15] * 3, "15 min"),
        ([f"2023-10-29 0{it}:00" for it in (1, 2, 2, 3)], [60] * 4, "60 min"),
        ([f"2024-03-31 {it}" for it in ("01:00", "01:30", "03:00", "03:30")], [30] * 4, "left out: 1, of 1.0 h"),
        (["01/06/2024 23:30", "02/06/2024 00:00"], [30, 30], "30 min"),
        (["23:50", "0:00", "0:10", "0:11", "0:12"], [10, 10, 1, 1, 1], "typically"),
        (["2024-06-01 10:00", "2024-06-01 10:00", "2024-06-01 10:10"], [5, 5, 10], "10 min"),
        (["1", "2", "3"], [1] * 3, "--step-minutes"),
        (["2024-06-01 10:00"], [1], "--step-minutes"),
    ],
)
def test_each_row_counts_for_its_own_time(labels, minutes, told):
    counting = count_time(labels)
    assert counting.minutes.tolist() == minutes
    assert told in counting.basis


@pytest.fixture
def without_page(monkeypatch):
    monkeypatch.setattr(evaluation, "render_page", lambda *_: "")


def test_thinned_rows_stand_for_the_whole_time(small, judged, run, without_page):
    model, day = small
    model.save("model.sigp")
    day.reset_index(drop=True).to_csv("day.csv")
    run("evaluate", "model.sigp", "day.csv", "--out", "out", "--instants", 24, "--step-minutes", 30)
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert (metrics["instants"], metrics["time"]["minutes"]) == (24, 1440)
    assert "24 of the 48 rows" in metrics["time"]["basis"]
    assert metrics["solar_kwh"] == pytest.approx(judged[0]["solar_kwh"], rel=0.05)


def test_conditions_in_megawatts_get_no_green_banner(small, run, without_page):
    model, day = small[0], small[1][20:26] / 1000
    model.save("model.sigp")
    day.to_csv("day.csv")
    printed = run("evaluate", "model.sigp", "day.csv", "--out", "out").err
    with warnings.catch_warnings(action="ignore"):
        in_python = sigp.evaluate(model, day).metrics
    metrics = json.loads(Path("out/metrics.json").read_text())
    assert metrics["warnings"] == re.findall("warning: (.*)", printed)
    for it in (metrics, in_python):
        assert (verdict(it).grade, len(it["warnings"])) == ("fair", 2)


def test_local_optima_are_good_and_sensors_hide_no_infeasible_instant(judged):
    metrics = deepcopy(judged[0])
    sensed = {"risk": 0.01, "sensors": {"import_kw": 1}, "statuses": {"estimated": 48, "at_risk": 0}}
    assert (verdict(metrics | sensed).grade, "no setpoints can" in verdict(metrics | sensed).detail) == ("fair", True)
    metrics["strategies"]["controller"]["minutes_over"]["any"] = 0
    assert verdict(metrics | {"statuses": {"certified": 0, "solved": 48, "infeasible": 0}}).grade == "good"


def test_a_layout_keeps_coordinates_and_otherwise_gives_each_bus_its_own_point():
    rng = np.random.default_rng(0)
    parent, x = np.array([0, *(rng.integers(max(n - 4, 0), n) for n in range(1, 3000))]), rng.random(3000)
    bare = Drawing(tuple(map(str, range(3000))), parent, x, np.nan * x, np.nan * x)
    tree = lay_out(bare)
    assert (tree.surveyed, len(np.unique(tree.points, axis=0))) == (False, 3000)
    surveyed = lay_out(bare._replace(x=x, y=np.where(np.arange(3000) == 7, np.nan, x)))
    assert surveyed.points[[6, 7], 1].tolist() == x[[6, parent[7]]].tolist()


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
@pytest.mark.parametrize(("width", "with_curves"), [(390, False), (390, True), (1280, False)])
def test_the_page_is_readable_in_a_browser(small, judged, width, with_curves, tmp_path):
    """The page stands in a frame, since a browser's own window cannot be made as narrow as a phone."""
    page = judged[1]
    if with_curves:
        curves = sigp.read_curves("ieee1547", small[0].feeder).assign(p1_kw=50)
        sigp.evaluate(*small, curves=curves).save(tmp_path)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
    frame = f'<iframe id="frame" width="{width}" height="844" srcdoc="{html.escape(page)}"></iframe>'
    harness = f'<meta charset="utf-8">{frame}<script>onload = () => {{{MEASURE}}}</script>'
    (tmp_path / "harness.html").write_text(harness, encoding="utf-8")
    options = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--hide-scrollbars",
        f"--user-data-dir={tmp_path / 'user'}",
    ]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [BROWSER, *options, *offline, "--dump-dom", (tmp_path / "harness.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert seen["overflow"] == 0
    assert seen["least_font"] >= 12
    assert len(seen["picture_scales"]) >= 5 + 2 * with_curves
    assert min(seen["picture_scales"]) > 0.4  # which keeps the plots' 10-point letters above 11 px
    assert seen["cards_end"] < 844
    assert FAR in seen["text"]
    assert not re.search(r"\b(nan|None|inf)\b", seen["text"])
