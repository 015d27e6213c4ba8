"""Tables of readings, and how their meters and channels add up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.meters.files import records, sheet
from sigp.formats.meters.sums import columns
from tests.formats.meters.exports import NAN, close, series

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")

LAYOUTS = {
    "padded": "Meter ID,Tariff,DateTime,KWH/hh (per half hour) \nm,Std,2024-06-13 12:00:00.0000000, 1 \n"
    "m,Std,2024-06-13 12:30:00.0000000, 1.5 \n",
    "both ends": "\ufeffStart date;Start time;End date;End time;Meter;Volume;Unit\n"
    '13/06/2024;12:00;13/06/2024;12:30;="m";'
    '1,0;kWh\n13/06/2024;12:30;13/06/2024;13:00;="m";1500;Wh\n',
    "inclusive ends": "Name,Ann\n\nTYPE,DATE,START TIME,END TIME,USAGE (kWh),COST\n"
    "Electric usage,6/13/24,12:00,12:29,1,$1\n"
    "Electric usage,6/13/24,12:30,12:59,1.5,$2\n",
    "ends alone": "Interval end,kW\n13-Jun-2024 12:30 PM,2\n13-Jun-2024 1:00 PM,3\n",
    "calendar": "Simulation,,\nYear,Month,Day,Hour,Minute,Irradiance (W/m^2),AC Output (W)\n2024,6,13,12,0,700,2000\n"
    "2024,6,13,12,30,800,3000\nTotals,,,,,1500,5000\n",
    "footnotes": "Latitude:\t45\n\ntime,P,G(i)\n20240613:1200,2000,7\n20240613:1230,3000,8\n\n"
    "P: power (W)\nG(i): sun (W/m2)\n",
    "by meter": "time,m (kW),other (kW),remark\n2024-06-13T12:00,2,9,fine\n2024-06-13T12:30,3,9,\n",
    "units in a row": "Zeit;Wert\n;kW\n13.06.2024 12:00;2\n13.06.2024 12:30;3\n",
    "backwards, twice": "time,MW\n2024-06-13 12:30,0.003\n2024-06-13 12:00,0.002\n2024-06-13 12:00,0.002\n",
    "tariffs in turn": "time,Import T1 kWh,Import T2 kWh\n2024-06-13 12:00,1,\n2024-06-13 12:30,,1.5\n",
    "registers": "time,Import T1 kWh,Import T2 kWh\n2024-06-13 12:00,1200,800\n2024-06-13 12:30,1201,800\n"
    "2024-06-13 13:00,1201.5,801\n",
    "spaced unit": "Time,K Wh\n2024-06-13 12:00,1\n2024-06-13 12:30,1.5\n",
    "late logger": "time,kW\n2024-06-13 11:59:58,2\n2024-06-13 12:30:04,3\n",
    "qualities": "time,Read type,kW\n2024-06-13 12:00,Actual,2\n2024-06-13 12:30,Estimated,3\n",
    "ranges": "time,kW\n2024-06-13 12:00-12:30,2\n2024-06-13 12:30-13:00,3\n",
    "ranges in words": "time,kW\n2024-06-13 12:00 to 2024-06-13 12:30,2\n2024-06-13 12:30 to 2024-06-13 13:00,3\n",
    "described": "Point;First date;Last date;Quantity\nm;13/06/2024;14/06/2024;Power\nHorodate;W\n"
    "2024-06-13T12:00;2000\n2024-06-13T12:30;3000\n",
    "revised": "Usage date,Revision date,Start time,kW\n06/13/2024,06/14/2024 07:40,12:00,2\n"
    "06/13/2024,06/14/2024 07:40,12:30,3\n",
    "o'clock": "Zeit;kW\n13.06.24 12:00 Uhr;2\n13.06.24 12:30 Uhr;3\n",
    "utf-16": "time\tkW\r\n2024/06/13 12:00\t2\r\n2024/06/13 12:30\t3\r\n".encode("utf-16"),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_gives_the_same_power_as_readings_and_as_a_shape(read, run, text):
    result = read(text)
    close(result["load_kw:A"], [2, 3])
    close(result["load_kvar:A"], [1, 1.5])
    assert list(map(str, result.index)) == ["2024-06-13 12:00:00", "2024-06-13 12:30:00"]
    column = ["--load-column", "m (kW)"] if text == LAYOUTS["by meter"] else []
    run("profiles", "feeder.csv", "--load-shape", "0.csv", *column, "--out", "day.csv")
    np.testing.assert_allclose(pd.read_csv("day.csv")["load_kw:A"], [80 / 3, 40], rtol=1e-6)


@pytest.mark.parametrize("heading", ["{0:02}:00-{1:02}:00", "{0}:00", "{1}:00", "Hour {1}"])
def test_a_day_in_each_row(read, heading):
    header = ";".join(["Day", *(heading.format(it, it + 1) for it in range(24))])
    values = np.random.default_rng(0).integers(1, 9, (2, 24))
    rows = [";".join([f"{13 + n}/06/2024", *(f"0,{it}" for it in day)]) for n, day in enumerate(values)]
    result = read("\n".join([header, *rows]), unit="kWh")
    close(result["load_kw:A"], values.ravel() / 10)
    assert str(result.index[0]) == "2024-06-13 00:00:00"


def test_a_bare_column_takes_its_step_and_keeps_its_gaps(read):
    close(read("0,5\n\n1\n\n", unit="kWh", step_minutes=15)["load_kw:A"], [2, NAN, 4])
    close(read("n/a\n1\n", unit="kW", step_minutes=15)["load_kw:A"], [NAN, 1])
    result = read("kWh\n1\n2\n", reading_minutes=30, step_minutes=60, start="2024-03-01")
    assert result["load_kw:A"].to_dict() == {pd.Timestamp("2024-03-01"): 3}


def test_workbooks_parquet_and_frames_are_read_as_text_is(read, feeder):
    frame = pd.DataFrame({"meter": 7, "kWh": [1, 1.5]}, pd.date_range("2024-06-01", periods=2, freq="30min"))
    frame.to_parquet("a.parquet")
    frame.to_excel("a.xlsx", startrow=2)
    for source in (frame, "a.parquet", Path("a.xlsx")):
        close(sigp.read_meters(source, feeder, map={"007": "a"})["load_kw:A"], [2, 3])


def test_the_command_sums_meters_at_any_steps_and_reports(read, run, feeder):
    read(
        series("a1 (kWh),gone (kWh),pv (kWh)", ["1,1,2", "2,1,3", "3,1,1"]),
        series("a2 (kW),b (kW)", ["1,1", "3,1", "5,1", "5,", "1,1", "1,99"], minutes=15),
        map="meter,bus,kind\na1,A,load\na2,A,\nb,B,load\npv,A,solar\nsilent,B,load\n",
    )
    arguments = ["meters", "feeder.csv", "0.csv", "1.csv", "--map", "map.csv", "--out", "day.csv"]
    told = run(*arguments).err
    assert Path("day.csv").read_text().splitlines() == [
        "time,load_kw:A,load_kw:B,pv_kw:A",
        "2024-06-01 12:00,4,1,4",
        "2024-06-01 12:30,9,,6",
        "2024-06-01 13:00,7,50,2",
    ]
    for part in ("35.75 kWh in", "6.00 kWh of solar", '(1): "gone"', '(1): "silent"', '1.csv, row 7, meter "b"'):
        assert part in told
    assert '"b" lacks 0.25 h, first at 2024-06-01 12:45' in told
    for fill, expected in (("zero", [1, 0.5, 0.5]), ("previous", [1, 1, 1])):
        run(*arguments, "--fill", fill, "--drop-spikes")
        close(sigp.read_conditions("day.csv", feeder)["load_kw:B"], expected)
    assert "overwrite" in run(*arguments[:-1], "1.csv", status=2).err


def test_a_gap_is_interpolated_and_what_has_no_meter_follows_the_rest(read):
    result = read(series("kW", [4, "n/a", "", 16]), fill="interpolate")
    close(result["load_kw:A"], [4, 8, 12, 16])
    assert result["load_kw:B"].isna().all()
    assert "--unmetered" in read.told
    result = read(series("Load kW,Solar kW", ["4,1", "8,2"]), unmetered="scaled")
    close(result[["load_kw:B", "load_kvar:B", "pv_kw:A"]], [[2, 0.5, 1], [4, 1, 2]])


def test_net_metering(read):
    both, signed = series("Import kW,Export kW", ["3,0", "1,2"]), series("kW", [3, -1])
    close(read(both)[["load_kw:A", "pv_kw:A"]], [[3, 0], [1, 2]])
    assert "Only net power" in read.told
    assert "2.00 kWh in to customers, 1.00 kWh out" in read.told
    close(read(signed)[["load_kw:A", "pv_kw:A"]], [[3, 0], [0, 1]])
    close(read(both, map="meter,bus\nm,B")["load_kw:B"], [3, -1])
    assert "no inverter" in read.told
    solar, sites = series("kW", [1, 5]), "meter,bus,kind\n0,A,{}\n1,A,solar"
    close(read(both, solar, map=sites.format("net"))[["load_kw:A", "pv_kw:A"]], [[4, 1], [4, 5]])
    close(read(both, solar, map=sites.format("load"))["load_kw:A"], [3, -1])
    assert "counts twice" in read.told
    close(read(series("Import kW,Export kW,PV kW", ["3,0,1", "1,2,5"]))[["load_kw:A", "pv_kw:A"]], [[4, 1], [4, 5]])


@pytest.mark.parametrize(
    "header",
    [
        "Netzbezug (kW),Netzeinspeisung (kW)",
        "Afname (kW),Injectie (kW)",
        "1-1:1.29.0 kW,1-1:2.29.0 kW",
        "Consumption kW,Surplus Generation kW",
        "m Import (kW),m_export_kW",
        "Import kW,Export kW,L1 max W",
        "Consumption kW,Generation kW,Net kW",
        "Import kW,Export kW,Gas consumption (kWh)",
    ],
)
def test_names_of_the_two_directions(read, header):
    rest = ",9" * (header.count(",") - 1)
    close(read(series(header, ["3,0" + rest, "1,2" + rest]))[["load_kw:A", "pv_kw:A"]], [[3, 0], [1, 2]])


def test_an_inverters_consumption_includes_the_solar_used_on_site(read):
    text = series("Consumption kW,Export kW,Production kW,From grid kW", ["3,0,1,2", "3,1,4,0"])
    close(read(text)[["load_kw:A", "pv_kw:A"]], [[3, 1], [3, 4]])
    text = series("Consumption kW,Export kW,Production kW", ["3,0,1", "3,1,4"])
    with pytest.raises(sigp.InputError, match="may or may not include the solar"):
        read(text)
    close(read(text, column=["Consumption kW", "Production kW"])[["load_kw:A", "pv_kw:A"]], [[3, 1], [3, 4]])


def test_a_meter_may_gain_an_export_channel(read):
    later = series("Import kW,Export kW", ["3,0", "4,1"], "2024-06-01 13:00")
    close(read(series("kW", [1, 2]), later, fill="zero")[["load_kw:A", "pv_kw:A"]].T, [[1, 2, 3, 4], [0, 0, 0, 1]])


def test_capacitive_power_is_negative(read):
    close(read(series("kW,Inductive kvar,Capacitive kvar", ["2,1,0", "3,0,2"]))["load_kvar:A"], [1, -2])


def test_a_tariff_counts_once_however_overlapping_files_spell_it(read):
    first = series("Import T1 kWh,Import T2 kWh", ["1,0", "0,2"])
    second = series("T1 consumption (kWh),T2 consumption (kWh)", ["0,2", "3,0"], "2024-06-01 12:30")
    close(read(first, second)["load_kw:A"], [2, 4, 6])
    with pytest.raises(sigp.InputError, match="The files overlap and disagree"):
        read(first, second.replace("0,2\n", "0,5\n"))


@pytest.mark.parametrize("heading", ["Z\u00e4hlpunkt", "EAN code"])
def test_other_meters_rows_are_left_out(read, heading):
    close(read(series(f"{heading},kW", ["'11,2", "'11,3", "'12,9"]), map="meter,bus\n11,A")["load_kw:A"], [2, 3])


def test_what_may_change_the_meaning_of_readings_is_told(read):
    read(series("kWh,Multiplier,Direction", ["1,40,X", "2,40,X"]))
    assert "a multiplier is not applied" in read.told
    assert 'may matter: "Multiplier"' in read.told
    assert '"X" name no direction' in read.told


@pytest.mark.parametrize(
    ("totals", "kwh", "told"),
    [
        ([99997, 99998, 99999.5, 0.5, 2], [1, 1.5, 1, 1.5], "roll over (1): 0.csv, row 5"),
        ([30, 32, 0.5, 1.5], [2, 0.5, 1], "restart from zero"),
        ([8000, 8001, 500, 502], [1, NAN, 2], "jump back"),
        ([8000, 8001, 0, 0, 8004, 8005], [1, 1, 1, 1, 1], "out of line"),
        ([8000, 8001, 99999, 8003, 8004], [1, 1, 1, 1], "out of line"),
        ([8000, 8001, "", 8005, 8006], [1, 2, 2, 1], "spread evenly"),
    ],
)
def test_running_totals(read, totals, kwh, told):
    close(read(series("kWh", totals, minutes=60), cumulative=True)["load_kw:A"], kwh)
    assert told in read.told


def test_small_batches_give_what_pandas_does(read, run, monkeypatch):
    monkeypatch.setattr(sheet, "_BATCH_CELLS", 60)
    monkeypatch.setattr(records, "_HELD_RECORDS", 50)
    monkeypatch.setattr(columns, "_BLOCK_CELLS", 10)
    rng, times = np.random.default_rng(1), pd.date_range("2024-06-01", periods=40, freq="15min")
    table = pd.MultiIndex.from_product([[f"m{it}" for it in range(9)], times], names=["meter", "time"]).to_frame(False)
    table = table.assign(kWh=rng.uniform(size=len(table)), remark='two\n"lines"').sample(frac=1, random_state=1)
    read(table.to_csv(index=False), map="meter,bus\n" + "".join(f"m{it},A\n" for it in range(9)))
    run("meters", "feeder.csv", "0.csv", "--map", "map.csv", "--out", "day.parquet")
    close(pd.read_parquet("day.parquet")["load_kw:A"], 4 * table.groupby("time").kWh.sum())


def test_a_circuit_maps_meters_to_loads(run):
    Path("inverters.csv").write_text("load,kva\n611,50\n")
    Path("map.csv").write_text("meter,load,kind\n=x,611,load\ny,634A,load\nz,611,solar\n")
    Path("readings.csv").write_text(series("=x,y,z", ["1,2,3", "4,5,6"]))
    options = ["--phases", "--inverters", "inverters.csv", "--unit", "kWh", "--unmetered", "scaled"]
    run("meters", "ieee13", "readings.csv", "--map", "map.csv", *options, "--out", "day.csv")
    circuit = sigp.read_feeder("ieee13", phases=True, inverters="inverters.csv")
    result = sigp.read_meters("readings.csv", circuit, map="map.csv", unit="kWh", unmetered="scaled")
    close(result[["load_kw:611", "load_kw:634a", "pv_kw:pv_611"]], [[2, 4, 6], [8, 10, 12]])
    close(sigp.read_conditions("day.csv", circuit), result)
