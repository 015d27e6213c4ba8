import codecs
import csv
import io
import subprocess
import sys
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sigp
from sigp.formats.names import NameFinder
from sigp.formats.series import wide_form
from sigp.formats.series.conditions import read_instants, series_header, stream_conditions
from sigp.formats.series.instants import Instants, fill_gaps
from sigp.formats.series.readings import read_readings
from sigp.formats.tables import sheet_writer, table
from sigp.formats.tables.writing import write_results
from sigp.loads.telemetry import as_moment
from tests.feeders import changed

TABLES = {
    "feeder": "bus,parent,kv,r_ohm,x_ohm,load_kw,load_kvar,inverter_kva\n"
    "150,,4.16,0,0,0,0,0\n007,150,4.16,0.035,0.08,40.5,20.25,22\nNA,007,4.16,0.12,0.2,0,0,0\n"
    "Mühle 2,007,4.16,0.3,0.41,75,30,110.5\n",
    "inverters": "bus,kva\n007,12.5\nNA,3\nMühle 2,30.25\n",
    "wide": "time,load_kw:007,load_kvar:007,load_kw:Mühle 2,pv_kw:007,pv_kw:Mühle 2\n"
    "2024-06-13 10:00,30.5,9,50,11,70.25\n2024-06-13 10:15,31,8.5,60,12,80\n2024-06-13 11:00,35,7,70,13,90\n",
    "long": "time,bus,load_kw,load_kvar,pv_kw\n"
    "2024-06-13 10:00,007,30.5,9,11\n2024-06-13 10:15,007,31,8.5,12\n2024-06-13 11:00,007,35,7,13\n"
    "2024-06-13 11:00,Mühle 2,70,,90\n2024-06-13 10:00,Mühle 2,50,,70.25\n2024-06-13 10:15,Mühle 2,60,,80\n",
}
THETA = [[30.5, 0, 50, 9, 0, 20, 11, 70.25], [31, 0, 60, 8.5, 0, 24, 12, 80], [35, 0, 70, 7, 0, 28, 13, 90]]


def rows_of(text):
    return [line.split(",") for line in text.splitlines()]


def joined(rows, mark=","):
    return "\n".join(mark.join(row) for row in rows).encode()


def workbook(text):
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in [["A title"], [], *rows_of(text)]:
        sheet.append([pd.Timestamp(it) if it[:5] == "2024-" else number_or_text(it) for it in row])
    book.save(file)
    return file.getvalue()


def number_or_text(cell):
    return float(cell) if cell.replace(".", "").isdigit() and cell != "007" else cell or None


def with_header(text, change):
    header, *rows = rows_of(text)
    return joined([[change(cell) for cell in header], *rows])


SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "macOS accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "no-break spaces": lambda text: text.replace("e 2", "e\xa02").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "headers as typed": lambda text: with_header(text, lambda it: f" {it.upper().replace('_', ' ')} "),
    "columns reversed": lambda text: joined(row[::-1] for row in rows_of(text)),
    "title and empty rows": lambda text: ("Export of 13 June\n\n" + text.replace("\n", "\n,,\n")).encode(),
    "all quoted": lambda text: joined([f'"{it}"' for it in row] for row in rows_of(text)),
    "day first": lambda text: text.replace("2024-06-13", "13.06.2024").encode(),
    "xlsx": workbook,
}


@pytest.fixture(scope="module")
def feeder():
    return sigp.read_feeder(pd.DataFrame(rows_of(TABLES["feeder"])[1:], columns=rows_of(TABLES["feeder"])[0]))


@pytest.fixture
def save(tmp_path):
    def write(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return write


@pytest.mark.filterwarnings("error::sigp.SigpWarning", "ignore:.*Windows-1252:sigp.SigpWarning")
@pytest.mark.parametrize("way", SAVED)
def test_each_table_reads_the_same_however_it_was_saved(way, feeder, save):
    read = sigp.read_feeder(save(SAVED[way](TABLES["feeder"])))
    assert (read.bus, read.load_kvar.tolist()) == (("150", "007", "NA", "Mühle 2"), [0, 20.25, 0, 30])
    assert read == feeder
    placed = sigp.read_feeder(feeder.to_frame(), inverters=save(SAVED[way](TABLES["inverters"])))
    assert placed.inverter_kva.tolist() == [0, 12.5, 3, 30.25]
    for form in ("wide", "long"):
        conditions = sigp.read_conditions(save(SAVED[way](TABLES[form])), feeder)
        np.testing.assert_allclose(conditions, THETA)
        assert conditions.index[1] == pd.Timestamp("2024-06-13 10:15")


@pytest.mark.parametrize("form", ["wide", "long"])
def test_data_frames_and_other_units(form, feeder, save):
    frame = pd.read_csv(io.StringIO(TABLES[form]), dtype={"bus": str})
    for name in frame.filter(like="_kw"):
        unit, factor = ("_MW", 1e-3) if name.startswith("load") else ("_W", 1e3)
        frame[name.replace("_kw", unit)] = frame.pop(name) * factor
    np.testing.assert_allclose(sigp.read_conditions(frame, feeder), THETA)


@pytest.mark.parametrize(
    ("kind", "old", "new", "cause"),
    [
        ("feeder", "NA,007", "NA,NA", '"NA" form a loop'),
        ("feeder", "NA,007", "NA,", "islands"),
        ("feeder", "NA,007", "NA,8", 'unknown parent "8"'),
        ("feeder", "x_ohm", "y_ohm", '"x_ohm" is missing'),
        ("feeder", "0.12", "NaN", 'row 4, column "r_ohm": "NaN" is not a number'),
        ("feeder", "150,,4.16", "150,,", 'row 2, column "kv": the cell is empty'),
        ("feeder", "110.5", "-1", '"inverter_kva": -1 must not be negative'),
        ("inverters", "007", "7", 'row 2.*unknown bus "7".*Is it "007"'),
        ("inverters", "NA", "150", "substation"),
        ("wide", "31,", "n/a,", 'row 3, column "load_kw:007": "n/a" is not a number.*--fill'),
        ("wide", "31,", "31,5,", "row 3: 7 cells"),
        ("wide", "pv_kw:007", "pv_kw:9", 'unknown bus "9"'),
        ("wide", "load_kw:007", "load_kw:NA", '"load_kw:007" is missing'),
        ("wide", "load_kvar:007", "pv_kw:NA", "solar at a bus without an inverter"),
        ("wide", ",80", ",-80", "-80 is negative"),
        ("wide", "2024-06-13 11:00", "Total", "a summary"),
        ("wide", "2024-06-13 10:00", "Total for the period", "row 2: it is a summary"),
        ("long", "2024-06-13 11:00,007", "2024-06-13 Total,", "row 4: it is a summary"),
        ("long", "2024-06-13 10:15,007,31,8.5,12\n", "", 'time 2024-06-13 10:15: "load_kw:007" has no value'),
        ("long", "10:15,007", "10:00,007", 'bus "007" has two rows at'),
    ],
)
def test_a_bad_table_names_the_file_the_place_and_the_cause(kind, old, new, cause, feeder, save):
    path = save(TABLES[kind].replace(old, new))
    read = {"feeder": sigp.read_feeder, "inverters": lambda it: sigp.read_feeder(feeder.to_frame(), inverters=it)}
    with pytest.raises(sigp.InputError, match=f"table.csv.*{cause}"):
        read.get(kind, lambda it: sigp.read_conditions(it, feeder))(path)


def test_an_ambiguous_number_is_refused_until_the_mark_is_given(feeder, save):
    path = save("bus;kva\n007;1.250\nMühle 2;4\n")
    with pytest.raises(sigp.InputError, match=r'"1\.250" is ambiguous'):
        sigp.read_feeder(feeder.to_frame(), inverters=path)
    ratings = [sigp.read_feeder(feeder.to_frame(), inverters=path, decimal=it).rating_kva[0] for it in ".,"]
    assert ratings == [1.25, 1250]


def test_an_ambiguous_date_stays_a_label(feeder, save):
    conditions = sigp.read_conditions(save(TABLES["wide"].replace("2024-06-13", "01/02/2024")), feeder)
    assert conditions.index[0] == "01/02/2024 10:00"


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (("13.06.2024 08:00-08:30", "13.06.2024 08:30-09:00"), "2024-06-13 08:00:00"),
        (("2024-06-13 04:00-05:00", "2024-06-13 05:00-06:00"), "2024-06-13 04:00:00"),
        (("2024-06-13 04:00-05:00", "2024-06-13 05:00-05:00"), "2024-06-13 09:00:00+00:00"),
        (("27.10.2024 02:30 CEST", "27.10.2024 02:00 CET"), "2024-10-27 00:30:00+00:00"),
        (("13.06.2024 08:00:00.25", "13.06.2024 08:00:00.5"), "2024-06-13 08:00:00.250000"),
        (("45000", "45001"), "45000"),
        (("45444", "45444.0104166667"), "2024-06-01 00:00:00"),
    ],
)
def test_labels_as_the_index(labels, first, feeder, save):
    assert str(sigp.read_conditions(save(long_table([(it, 30) for it in labels])), feeder).index[0]) == first


def long_table(rows, columns="load_kw"):
    """Rows for bus 007, and the same for the other bus."""
    lines = [f"{time},{bus},0,{rest}" for bus in ("007", "Mühle 2") for time, rest in rows]
    return "\n".join([f"time,bus,pv_kw,{columns}", *lines, ""])


@pytest.mark.filterwarnings("ignore:.*clock change")
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("day", "clocks"),
    [
        ("2023-10-29", "01:30 02:00 02:30 02:00 02:30 03:00"),
        ("29.10.2023", "02:00 02:30 03:00 02:30 03:00 03:30"),  # stamps at the intervals' ends
        ("11/5/2023", "0:00 1:00 1:00 2:00 3:00 4:00"),
    ],
)
def test_a_repeated_hour_stays_in_order_and_takes_its_time(day, clocks, newest_first, feeder, save):
    rows = [(f"{day} {clock}", "" if n in (2, 3) else n) for n, clock in enumerate(clocks.split())]
    with pytest.warns(sigp.SigpWarning, match="4 gaps"):
        read = sigp.read_conditions(save(long_table(rows[:: 1 - 2 * newest_first])), feeder, fill="interpolate")
    assert read["load_kw:007"].tolist() == pytest.approx(range(6))


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
@pytest.mark.parametrize("block_cells", [8, 1000])
@pytest.mark.parametrize("by_quantity", [False, True])
def test_load_and_solar_may_have_a_row_each(by_quantity, block_cells, feeder, save, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_CELLS", block_cells)
    times = [f"2023-10-29 {it}:00" for it in ("00", "02", "02", "12")]
    rows = [(f"{it},007,{n + 1},", f"{it},007,,{n + 5}", f"{it},Mühle 2,9,8") for n, it in enumerate(times)]
    lines = np.transpose(rows).ravel() if by_quantity else np.ravel(rows)
    text = "\n".join(["time,bus,load_kw,pv_kw", *lines])
    read = sigp.read_conditions(save(text), feeder)
    assert read[["load_kw:007", "pv_kw:007"]].to_numpy().tolist() == [[1, 5], [2, 6], [3, 7], [4, 8]]
    gap = sigp.read_conditions(save(text.replace("12:00,007,4,", "12:00,007,,")), feeder, fill="previous")
    assert gap.iloc[-1][["load_kw:007", "pv_kw:007"]].tolist() == [3, 8]
    with pytest.raises(sigp.InputError, match='"007" has two rows at 2023-10-29 12:00'):
        sigp.read_conditions(save(text.replace("007,4,", "007,4,0")), feeder)
    with pytest.raises(sigp.InputError, match='"007" has a third row'):
        sigp.read_conditions(save(f"{text}\n{times[1]},007,,1"), feeder)


def test_rows_of_one_bus_must_agree_on_the_source(feeder, save):
    text = "time,bus,load_kw,pv_kw,source_pu\n1,007,3,,1.02\n1,Mühle 2,9,8,\n1,007,,5,1.02\n"
    assert sigp.read_conditions(save(text), feeder)["source_pu"].tolist() == [1.02]
    with pytest.raises(sigp.InputError, match='row 4, column "source_pu"'):
        sigp.read_conditions(save(text.replace("5,1.02", "5,1.03")), feeder)


@pytest.mark.parametrize("heading", ["time", "remark"])
def test_a_total_among_readings_is_no_instant(heading, save):
    path = save(f"{heading},import_kw\n45444.5,3\n45444.75,off\nTotal for the day,3\n")
    with pytest.warns(sigp.SigpWarning) as told:
        (block,) = read_readings(table.open_table(path, table.Dialect(), "import_kw".__eq__, ""), ["import_kw"])
    np.testing.assert_array_equal(block.values[::2, 0], [3, np.inf])
    assert "row 4: it is a summary" in str(told[-1].message)


@pytest.mark.parametrize(
    ("label", "moment"),
    [
        ("45444.75", "2024-06-01 18:00:00"),
        ("45444", "2024-06-01 00:00:00"),
        ("13.06.2024 05:30 -04:30", "2024-06-13 05:30:00-04:30"),
        ("27.10.2024 02:30 CEST", "2024-10-27 02:30:00+02:00"),
        ("17", "None"),
        ("12:00", "None"),
    ],
)
def test_the_time_of_a_reading(label, moment):
    assert str(as_moment(label)) == moment


@pytest.mark.parametrize("time", ["2023-10-29 12:00", "2023-07-02 02:00", "2023-10-29T02:00Z", "12:00", "peak"])
def test_a_repeat_when_no_clocks_go_back_is_refused(time, feeder, save):
    with pytest.raises(sigp.InputError, match=r'row 3: bus "007" has two rows at .* column "meter"'):
        sigp.read_conditions(save(long_table([(time, 1), (time, 2)])), feeder)


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
def test_meters_at_one_bus_add_up_and_a_missing_one_is_a_gap(feeder, save):
    rows = [(1, "10,a"), (1, "1,b"), (2, "20,a"), (3, "30,a"), (3, "3,b")]
    path = save(long_table(rows, "load_kw,Meter ID"))
    with pytest.raises(sigp.InputError, match='time 2: "load_kw:007 of meter b" has no value'):
        sigp.read_conditions(path, feeder)
    assert sigp.read_conditions(path, feeder, fill="interpolate")["load_kw:007"].tolist() == [11, 22, 33]
    with pytest.warns(sigp.SigpWarning, match='meter "b" has no load_kw'):
        sigp.read_conditions(save(long_table([(1, "10,a"), (1, ",b")], "load_kw,meter")), feeder)
    swapped = save(long_table([(1, "10,old"), (2, "20,new")], "load_kw,meter"))
    assert sigp.read_conditions(swapped, feeder)["load_kw:007"].tolist() == [10, 20]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("2024-06-13T12:00+02:00", "2024-06-13T10:00Z"),
        ("2024-06-13 12:00", "2024-06-13T12:00:00"),
        ("13/06/2024 00:00", "13/06/2024"),
        ("2024-06-12 24:00", "2024-06-13 00:00"),
        ("6/1/2024 1:00 PM", "06/01/2024 13:00:00"),
        ("13.06.2024 05:30 -04:30", "13.06.2024 10:00 UTC"),
    ],
)
def test_two_spellings_are_one_instant(one, other, feeder, save):
    read = sigp.read_conditions(save(f"time,bus,load_kw,pv_kw\n{one},007,30,5\n{other},Mühle 2,50,6\n"), feeder)
    assert read[["load_kw:007", "load_kw:Mühle 2"]].to_numpy().tolist() == [[30, 50]]


@pytest.mark.filterwarnings("ignore:.*gaps were filled")
@pytest.mark.parametrize("pattern", ["03/04/2024 {}:00", "3/4/24 {}:00 AM", "{}:00"])
def test_a_late_meter_leaves_the_instants_in_order(pattern, feeder, save):
    late = f"{pattern.format(8)},007,0,8\n"
    path = save(long_table([(pattern.format(hour), hour) for hour in (7, 8, 10, 11)]).replace(late, ""))
    assert sigp.read_conditions(path, feeder, fill="interpolate")["load_kw:007"].tolist() == [7, 8, 10, 11]


def test_an_order_that_depends_on_the_reading_of_dates_is_told(feeder, save):
    with pytest.warns(sigp.SigpWarning, match="whether the day or the month comes first"):
        sigp.read_conditions(save(long_table([("01/03/2024", 1), ("02/02/2024", 2), ("03/02/2024", 3)])), feeder)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("8.5,12", "8.5,twelve", 'row 3, column "pv_kw": "twelve" is not a number'),
        ("60,,80", "60,x,80", '"x" is not a number'),
        ("8.5,12", "8.5,12,1", "row 3: more cells"),
        ("8.5,12", "8.5,", '10:15: "pv_kw:007" has no value'),
        ("2024-06-13 10:15,007", ",007", "row 3.*the cell is empty|has no value"),
        ("8.5,12", "8.5,440", '440 kW is 20 times the 22 kVA of inverter "007"'),
    ],
)
def test_a_bad_cell_of_the_long_form_spoils_its_instant_alone(old, new, cause, feeder, save):
    path = save(TABLES["long"].replace(old, new))
    with pytest.warns(sigp.SigpWarning, match=cause):
        theta = Instants.joined(list(stream_conditions(path, feeder, table.Dialect(), lenient=True).blocks)).values
    assert np.isnan(theta[1]).any()
    np.testing.assert_allclose(theta[::2], THETA[::2])
    with pytest.raises(sigp.InputError):
        sigp.read_conditions(path, feeder)


@pytest.mark.parametrize(("unit", "cause"), [(1e-3, "stays under 0.5%"), (4, "passes 2 times")])
def test_one_inverters_odd_solar_is_named(unit, cause, feeder):
    frame = pd.read_csv(io.StringIO(TABLES["wide"]))
    frame["pv_kw:007"] *= unit
    with pytest.warns(sigp.SigpWarning, match=f'inverter "007" {cause}.* on 22 kVA'):
        sigp.read_conditions(frame, feeder)


def test_a_stream_in_megawatts_is_told_by_midday(feeder):
    lines = TABLES["wide"].replace(",11,", ",0.011,").splitlines()
    stream = table.open_stream("stdin", lines, table.Dialect(), *series_header(feeder))
    with pytest.warns(sigp.SigpWarning, match='inverter "007" stays under'):
        next(read_instants(stream, feeder, None, lenient=True).blocks)


@pytest.mark.parametrize(("fill", "value"), [("interpolate", 30.5 + 4.5 / 4), ("previous", 30.5), ("zero", 0)])
@pytest.mark.parametrize("form", ["wide", "long"])
def test_gaps_are_filled_as_asked(form, fill, value, feeder, save):
    with pytest.warns(sigp.SigpWarning, match="1 gaps were filled"):
        conditions = sigp.read_conditions(save(TABLES[form].replace(",31,", ",,")), feeder, fill=fill)
    assert conditions["load_kw:007"].tolist() == [30.5, value, 35]


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from(["interpolate", "previous"]))
def test_filling_block_by_block_is_pandas_filling_of_the_whole(seed, size, fill):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((30, 3)) < 0.5, np.nan, rng.random((30, 3)))
    blocks = [Instants(list(map(str, range(30))), values).rows(slice(it, it + size)) for it in range(0, 30, size)]
    frame = pd.DataFrame(values)
    expected = (frame.interpolate() if fill == "interpolate" else frame.ffill()).bfill()
    np.testing.assert_allclose(Instants.joined(list(fill_gaps(blocks, fill, "", "abc"))).values, expected)


def test_night_draw_is_clipped_and_wrong_units_get_a_warning(feeder, save):
    with pytest.warns(sigp.SigpWarning, match="slightly negative solar"):
        assert sigp.read_conditions(save(TABLES["wide"].replace(",80", ",-0.2")), feeder).iloc[1, -1] == 0
    with pytest.warns(sigp.SigpWarning, match="load_k.* times the feeder's own. Check the units"):
        sigp.read_conditions(save(TABLES["wide"].replace("load_kw", "load_mw")), feeder)


def test_long_files_stream_and_one_past_the_limit_is_refused_unread(feeder, save, monkeypatch):
    header, row = TABLES["wide"].splitlines(keepends=True)[:2]
    monkeypatch.setattr(table, "_BLOCK_CELLS", 1000)
    peaks = []
    for rows in (1000, 10_000):
        path = save(header + rows * row)
        tracemalloc.start()
        assert sum(len(block.time) for block in stream_conditions(path, feeder, table.Dialect()).blocks) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    monkeypatch.setattr(wide_form, "MAX_INSTANTS", 9999)
    with pytest.raises(sigp.InputError, match="limit of 9,999"):
        stream_conditions(path, feeder, table.Dialect())
    stream_conditions(save(header + 9999 * (row + ",,\n")), feeder, table.Dialect())


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "-A1", "'=x", "a;=1", 'q"uote, comma', "-7"])
def test_a_bus_name_is_no_formula_and_comes_back_whole(name, feeder, tmp_path):
    named = changed(feeder, bus=[*feeder.bus[:3], name])
    sigp.write_feeder(named, tmp_path / "out.csv")
    assert sigp.read_feeder(tmp_path / "out.csv") == named
    for delimiter in ",;":
        cells = [
            it for row in csv.reader((tmp_path / "out.csv").read_text().splitlines(), delimiter=delimiter) for it in row
        ]
        assert not [it for it in cells if it.startswith(("=", "@", "-A"))]


@pytest.mark.parametrize("name", ["=1+1", "'=x", "#N/A", "变电站"])
def test_a_workbook_is_written_with_names_as_text(name, feeder, tmp_path):
    import openpyxl

    named = changed(feeder, bus=[*feeder.bus[:3], name])
    sigp.write_feeder(named, tmp_path / "out.xlsx")
    assert sigp.read_feeder(tmp_path / "out.xlsx") == named
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert ({it.data_type for it in sheet["A"]}, sheet["C2"].value) == ({"s"}, 4.16)


@pytest.mark.parametrize(("name", "cause"), [("out.xlsx", "at most 3 rows"), ("out.xls", "writes no .xls")])
def test_what_a_workbook_cannot_hold_is_refused(name, cause, tmp_path, monkeypatch):
    monkeypatch.setattr(sheet_writer, "MAX_ROWS", 3)
    with pytest.raises(sigp.InputError, match=cause), write_results(tmp_path / name, ["time", "x"]) as writer:
        writer.write(np.ones((3, 1)), "abc")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no locks on folders")
def test_the_next_run_clears_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    script = "import sys, sigp.support.storage as s\nwith s.replacing(sys.argv[1]): print(flush=True); sys.stdin.read()"

    def start(name):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = subprocess.Popen([sys.executable, "-c", script, tmp_path / name], **pipes)
        process.stdout.readline()
        return process

    with start("live.csv"), start("killed.csv") as killed:
        killed.kill()
        killed.wait()
        assert len(list(tmp_path.iterdir())) == 2
        start("next.csv").communicate()
    assert {it.name for it in tmp_path.iterdir()} == {"live.csv", "next.csv"}


def test_a_number_for_a_bus_with_a_longer_name_gets_that_name_as_a_hint():
    finder = NameFinder(["Bus 13", "Bus 3"], "bus", "feeder")
    assert finder.find("3") is None
    assert finder.complaint("3").endswith('Is it "Bus 3"?')
