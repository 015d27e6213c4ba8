import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.report.delay import find_delay
from tests.feeders import shared

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
TIMES = ["2024-06-01 12:00", "2024-06-01 12:01", "2024-06-01 12:02", "2024-06-01 12:07"]


@pytest.mark.parametrize(
    ("minutes", "rows", "usual"), [(None, [-1, 0, 1, 2], 1), (0, [0, 1, 2, 3], 0), (1.5, [-1, -1, 0, 2], 3.5)]
)
def test_setpoints_act_at_the_first_row_after_their_delay(minutes, rows, usual):
    found = find_delay(TIMES, None, minutes)
    assert (found.rows.tolist(), found.minutes) == (rows, usual)


@pytest.mark.parametrize(("labels", "minutes"), [(["a", "b"], 1), (TIMES[::-1], 1), (TIMES, -1), (TIMES, np.nan)])
def test_a_delay_that_has_no_meaning_is_refused(labels, minutes):
    with pytest.raises(sigp.InputError, match="delay"):
        find_delay(labels, None, minutes)


def test_late_setpoints_come_from_the_row_before_also_where_rows_are_thinned(opf, days, run):
    day, feeder = days[1].iloc[50:70], opf.feeder
    day.to_csv("day.csv")
    band = "--v-min", 0.98, "--v-max", 1.02
    run("evaluate", "ieee13", "day.csv", *band, "--instants", 2, "--curves", "ieee1547", "--out", "two")
    metrics = json.loads(Path("two/metrics.json").read_text())
    (p, q), last = np.split(opf.solve(day.iloc[-2]).setpoints, 2), day.iloc[-1].to_numpy()
    p = np.min([p, last[feeder.solar], np.sqrt((feeder.rating_kva**2 - q**2).clip(0))], axis=0)
    late = sigp.power_flow(feeder, day.iloc[0]).import_kw + sigp.power_flow(feeder, last, np.r_[p, q]).import_kw
    curves = sigp.power_flow(feeder, day.iloc[[0, -1]], curves="ieee1547").import_kw.sum()
    assert metrics["strategies"]["late"]["import_kwh"] == pytest.approx(2 * late, abs=0.1)
    assert metrics["strategies"]["curves"]["import_kwh"] == pytest.approx(2 * curves)
    assert "model" not in metrics["strategies"]
    assert "Applied 12 min late" in Path("two/report.html").read_text()


def test_without_a_delay_late_setpoints_are_the_controllers(opf, days):
    strategies = sigp.evaluate(opf, days[1].iloc[55:65], delay=0).metrics["strategies"]
    assert strategies["late"]["import_kwh"] == pytest.approx(strategies["controller"]["import_kwh"])
    assert strategies["late"]["violating_percent"] == 0


def test_on_a_plant_curves_and_late_setpoints_are_judged_by_opendss():
    folder = shared("cases", "ieee123-phases")
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    day, curves = sigp.read_conditions(folder / "day2.csv", circuit).iloc[300:304], pd.read_csv(folder / "curves.csv")
    own, plant = (sigp.evaluate(circuit, day, curves=curves, plant=it) for it in (None, folder / "circuit.dss"))
    for name in ("late", "curves"):
        imports = [it.metrics["strategies"][name]["import_kwh"] for it in (own, plant)]
        assert imports[0] == pytest.approx(imports[1], abs=1e-3)
