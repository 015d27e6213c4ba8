from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from tests.formats.meters.exports import FEEDER, close, series

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.fixture
def shaped(run):
    Path("feeder.csv").write_text(FEEDER)

    def profiles(*options, status=0, feeder="feeder.csv", **shapes):
        for kind, text in shapes.items():
            Path(f"{kind}.csv").write_text(text)
            options += (f"--{kind}-shape", f"{kind}.csv")
        told = run("profiles", feeder, *options, "--out", "day.csv", status=status).err
        return None if status else pd.read_csv("day.csv", index_col=0), told

    return profiles


def test_shapes_are_differenced_and_resampled(shaped):
    load, solar = (
        series("Import kWh", [8350, 8351, 8355], minutes=60),
        series("Total yield kWh", [900, 900, 901, 903, 904]),
    )
    result, told = shaped(load=load, solar=solar)
    close(result[["load_kw:A", "pv_kw:A"]], [[10, 0], [10, 15], [40, 30], [40, 15]])
    assert "running totals" in told
    close(shaped("--step-minutes", 60, load=load, solar=solar)[0][["load_kw:A", "pv_kw:A"]], [[10, 10], [40, 30]])
    assert "share no time" in shaped(load=load, solar=series("kW", [1, 2], "2020-06-01"), status=2)[1]
    typical = "Month,Day,Hour,W\n6,1,11,9\n6,1,12,1\n6,1,13,2\n"
    close(shaped(load=load, solar=typical)[0]["pv_kw:A"], [15, 30])


def test_either_shape_stands_alone(shaped):
    text = series("x", [1, 2, 1, 2], "2024-06-01", 360).replace("time,", ",")
    result, told = shaped("--weather", "sunny", load=text)
    close(result["load_kw:B"], [10, 20, 10, 20])
    assert result["pv_kw:A"].iloc[0] < 0.1 < 10 < result["pv_kw:A"].iloc[2]
    assert "The solar is synthetic" in told
    result, told = shaped(solar=text)
    close(result["pv_kw:A"], [15, 30, 15, 30])
    assert "The load is synthetic" in told


@pytest.mark.parametrize("both", [False, True])
@pytest.mark.parametrize(("value", "what"), [(9999, "percentile"), (-4, "Negative load")])
def test_an_odd_value_in_a_shape_is_named_by_its_row(shaped, both, value, what):
    text = series("load,solar", ["1,4", f"{value},5", "1.2,4"])
    assert f"{what} (1): load.csv, row 3" in shaped(load=text, **({"solar": text} if both else {}))[1]


def test_no_wind_turbine_gets_a_solar_curve_in_silence(shaped, feeder, monkeypatch):
    assert "even one that is a wind turbine" in shaped("--step-minutes", 600)[1]
    Path("feeder.csv").write_text(FEEDER.replace("A", "Wind 1"))
    assert 'by their name or type: "Wind 1"' in shaped(solar=series("kW", [1, 2]))[1]
    generators = pd.DataFrame({"name": ["Hill", "Roof"], "type": ["WP", "PV"], "in_service": True})
    monkeypatch.setattr("sigp.formats.feeders.pandapower.reader.load_net", lambda _: SimpleNamespace(sgen=generators))
    monkeypatch.setattr("sigp.reading.read_feeder", lambda *_, **__: feeder)
    Path("feeder.json").write_text('{"_module": "pandapower.auxiliary"}')
    assert 'by their name or type: "Hill".' in shaped("--step-minutes", 600, feeder="feeder.json")[1]
