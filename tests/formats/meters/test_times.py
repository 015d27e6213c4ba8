"""Dates, steps and clock changes."""

import datetime as dt
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sigp
from sigp.formats.meters.files import sheet
from tests.formats.meters.exports import close, series

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def test_files_continue_each_other_and_a_step_may_change(read):
    close(read(series("kWh", [902, 905], "2024-06-01 13:00"), series("Import kWh", [900, 901]))["load_kw:A"], [2, 2, 6])
    result = read(series("kWh", [1] * 8), series("kWh", [0.5] * 16, "2024-06-01 16:00", 15), step_minutes=60)
    close(result["load_kw:A"], [2] * 8)
    assert "from 30 min to 15 min" in read.told


def test_the_order_of_dates_is_found_late_in_a_file(read, monkeypatch):
    monkeypatch.setattr(sheet, "_BATCH_CELLS", 4)
    result = read("date,kW\n" + "".join(f"06/{day}/2024,{day}\n" for day in (10, 11, 12, 13)))
    assert result["load_kw:A"].to_dict() == {pd.Timestamp(2024, 6, it): it for it in (10, 11, 12, 13)}


@pytest.mark.parametrize(
    ("pattern", "first"),
    [
        ("%y-%m-%d %H:%M", "2024-06-13 00:00:00"),
        ("%y/%m/%d %H:%M", "2011-06-01 00:00:00"),
        ("%d/%m/%y %H:%M", "2024-06-13 00:00:00"),
        ("%d/%m/%y %H:%M", "2011-06-01 00:00:00"),
        ("%m/%d/%y %I %p", "2011-06-01 00:00:00"),
        ("%d-%b-%y %H:%M", "1999-06-13 00:00:00"),
        ("%Y-%m-%d %H:%M BST", "2024-06-13 00:00:00+01:00"),
        ("%Y-%m-%d %H:%M-05:00", "2024-06-13 00:00:00-05:00"),
    ],
)
def test_spellings_of_dates(read, pattern, first):
    times = pd.date_range(first, periods=72, freq="h")
    result = read("time,kW\n" + "".join(f"{it},1\n" for it in times.strftime(pattern)))
    assert list(map(str, result.index)) == list(map(str, times))


@pytest.mark.parametrize("midnight", [24, 0])
@pytest.mark.parametrize("days", [1, 2])
def test_a_day_that_closes_with_midnight_is_stamped_at_the_ends(read, monkeypatch, midnight, days):
    monkeypatch.setattr(sheet, "_BATCH_CELLS", 300)
    clocks = [f"{n // 12 if n < 288 else midnight:02}:{n % 12 * 5:02}" for n in range(1, 289)]
    rows = [f"2024-06-{13 + day},{clock},{n}\n" for day in range(days) for n, clock in enumerate(clocks)]
    result = read("Date,Time,kW\n" + "".join(rows))
    close(result["load_kw:A"], [*range(288)] * days)
    assert str(result.index[0]) == "2024-06-13 00:00:00"


@pytest.mark.parametrize("batch_rows", [24, 99])
def test_the_next_meters_midnight_closes_no_day(read, monkeypatch, batch_rows):
    monkeypatch.setattr(sheet, "_BATCH_CELLS", 3 * batch_rows)
    rows = [f"{meter},2024-06-13 {hour}:00,{hour}\n" for meter in "xm" for hour in range(24)]
    result = read("meter,time,kW\n" + "".join(rows[1:]))
    assert result["load_kw:A"].to_dict() == {pd.Timestamp(2024, 6, 13, it): it for it in range(24)}


@pytest.mark.parametrize("midnight", [dt.timedelta(days=1), dt.datetime(1900, 1, 1)])
def test_a_workbooks_24_00(read, feeder, midnight):
    clocks, day = [*(dt.time(it) for it in range(1, 24)), midnight], dt.datetime(2024, 6, 13)
    down = [["Date", "Time", "Power"], *([day, clock, n] for n, clock in enumerate(clocks))]
    for rows in (down, [["Date", *clocks], [day, *range(24)]]):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save("a.xlsx")
        with pytest.warns(sigp.SigpWarning, match='no sheet "June"'):
            result = sigp.read_meters("a.xlsx", feeder, map={"m": "A"}, unit="kW", sheet="June")
        assert result["load_kw:A"].to_dict() == {pd.Timestamp(2024, 6, 13, it): it for it in range(24)}


@pytest.mark.parametrize(("heading", "hour"), [("Time (UTC)", 14), ("utc_timestamp", 14), ("Time (UTC+2)", 12)])
def test_a_heading_may_say_that_times_are_in_utc(read, heading, hour):
    result = read(series("kW", [1, 2]).replace("time", heading), time_zone="Europe/Berlin")
    assert str(result.index[0]) == f"2024-06-01 {hour}:00:00+02:00"


def test_an_interval_may_end_before_it_starts_where_clocks_go_back(read):
    edges = pd.date_range("2024-10-27", periods=21, freq="15min", tz="Europe/Berlin")
    rows = [f"{start:%Y-%m-%d,%H:%M},{end:%H:%M},1\n" for start, end in pairwise(edges)]
    close(read("Date,Start,End,kWh\n" + "".join(rows), time_zone="Europe/Berlin")["load_kw:A"], [4] * 20)


def test_joined_files_are_one_table_if_their_headers_agree(read):
    first, second = (f"Meter,m\n{series('kW', [1, 2], f'2024-06-01 {it}:00')}\n" for it in (12, 13))
    close(read(first + second)["load_kw:A"], [1, 2, 1, 2])
    for old, new, row in (("kW", "Export kW", 7), (",m", ",other", 6)):
        with pytest.raises(sigp.InputError, match=f"row {row}: another table starts here"):
            read(first + second.replace(old, new))


@settings(max_examples=40)
@given(
    change=st.sampled_from(
        [
            ("Europe/Berlin", "2024-03-30"),
            ("Europe/Berlin", "2024-10-26"),
            ("America/New_York", "2024-11-02"),
            ("Australia/Lord_Howe", "2024-04-06"),
        ]
    ),
    steps=st.lists(st.sampled_from([5, 10, 15, 30]), min_size=1, max_size=3),
    step=st.one_of(st.integers(1, 200), st.sampled_from([None, 7.5, 1440])),
    form=st.sampled_from(["start", "end", "end in the old offset", "offsets", "totals", "power"]),
    backwards=st.booleans(),
    seed=st.integers(0, 99),
)
def test_energy_is_conserved_through_any_resampling_and_clock_change(
    feeder, change, steps, step, form, backwards, seed
):
    (zone, day), rng, tables, curves = change, np.random.default_rng(seed), [], []
    for meter, minutes in enumerate(steps):
        edges = pd.date_range(f"{day} 10:00", periods=24 * 60 // minutes + 1, freq=f"{minutes}min", tz=zone)
        kwh, second = rng.uniform(0, 2, len(edges) - 1), pd.Timedelta(seconds=1)
        local, total = edges.tz_localize(None), np.r_[0, kwh.cumsum()]
        time, values = {
            "end": (local[1:], kwh),
            "end in the old offset": ((edges[1:] - second).tz_localize(None) + second, kwh),
            "offsets": (edges[:-1].astype(str), kwh),
            "totals": (local, 5000 + total),
            "power": (local[:-1], kwh * 60 / minutes),
        }.get(form, (local[:-1], kwh))
        table = pd.DataFrame({"meter": f"m{meter}", "time": time, "kW" if form == "power" else "kWh": values})
        tables.append(table[::-1] if backwards else table)
        curves.append((edges.asi8, total))
    sites, stamps = {f"m{it}": "A" for it in range(len(steps))}, "end" if form.startswith("end") else None
    result = sigp.read_meters(tables, feeder, map=sites, step_minutes=step, time_zone=zone, stamps=stamps)
    minutes = step or max(steps, key=lambda it: (steps.count(it), it))
    ends = (result.index + pd.Timedelta(minutes=minutes)).asi8
    expected = sum(np.interp((ends - edges[0]) / 1e9, (edges - edges[0]) / 1e9, total) for edges, total in curves)
    found = result["load_kw:A"].to_numpy().cumsum() * minutes / 60
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert found[-1] == pytest.approx(sum(total[-1] for _, total in curves), abs=1e-9, rel=0)


def test_a_clock_change_is_written_with_offsets_and_read_back(read, run, feeder):
    text = "time,kW\n" + "".join(f"2024-10-27 0{hour}:00,{n + 1}\n" for n, hour in enumerate([1, 2, 2, 3]))
    with pytest.raises(sigp.InputError, match=r"row 4.*row 3.*--time-zone"):
        read(text)
    arguments = ["--map", "map.csv", "--time-zone", "Europe/Berlin", "--fill", "zero", "--out", "day.csv"]
    run("meters", "feeder.csv", "0.csv", *arguments)
    assert pd.read_csv("day.csv").time.str[11:].tolist() == ["01:00+02:00", "02:00+02:00", "02:00+01:00", "03:00+01:00"]
    close(sigp.read_conditions("day.csv", feeder)["load_kw:A"], [1, 2, 3, 4])


def test_one_day_with_a_short_year_says_how_it_was_read(read):
    text = "time,kW\n24/06/13 12:00,1\n24/06/13 13:00,1"
    assert str(read(text).index[0]).startswith("2013-06-24")
    assert "with the year last" in read.told
    assert str(read(text, date_order="ymd").index[0]).startswith("2024-06-13")
    assert "with the year last" not in read.told


def test_a_total_may_stand_above_the_rows_and_a_channel_may_be_called_one(read):
    close(read(series("kW", [1, 3]).replace("\n", "\nTotal for the period,4\n", 1))["load_kw:A"], [1, 3])
    rows = [f"2024-06-01 {it},Total import,1\n" for it in ("12:00", "13:00", "14:00", "noon")]
    with pytest.raises(sigp.InputError, match="is not a time that fits"):
        read("".join(["time,channel,kW\n", *rows]))
