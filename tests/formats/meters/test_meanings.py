"""What columns and channels are taken for, and how `--as` overrules it."""

import shlex

import pandas as pd
import pytest

import sigp
from tests.formats.meters.exports import NAN, close, green_button, nem12, series, stream

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")

BOTH = ["load_kw:A", "pv_kw:A"]


def coded(heading, **rows):
    """A row for each code and time."""
    parts = [series(f"{heading},kW", [f"{code.strip('_')},{it}" for it in values]) for code, values in rows.items()]
    return parts[0] + "".join(it.partition("\n")[2] for it in parts[1:])


def stacked(*titles):
    return "\n".join(f"{title}\n{series('kW', it)}" for title, it in zip(titles, ([3, 1], [0, 2]), strict=True))


QUESTIONS = {
    "twin headings": [series("kW,kW", ["3,0", "1,2"])],
    "a shell's own signs": [series("it's `in` *=1 (kW),-out; & (kW)", ["3,0", "1,2"])],
    "codes under any heading": [coded("Category", GC=[3, 1], GG=[0, 2])],
    "numbers as codes": [coded("Register", _001=[3, 1], _002=[0, 2])],
    "numbers under any heading": [coded("Art", _1=[3, 1], _2=[0, 2])],
    "stacked tables": [stacked("North", "South")],
    "two files": [series("kW", [3, 1]), series("kW", [0, 2])],
    "two columns of a meter": [series("m (kW),m (kW)", ["3,0", "1,2"])],
}


@pytest.mark.parametrize("texts", QUESTIONS.values(), ids=QUESTIONS)
def test_a_refusal_ends_in_the_options_that_settle_it(read, run, texts):
    with pytest.raises(sigp.InputError):
        read(*texts)
    command = ["meters", "feeder.csv", *(f"{n}.csv" for n in range(len(texts))), "--map", "map.csv", "--out", "day.csv"]
    told = run(*command, status=2).err
    assert "clock" not in told
    pasted = told.rpartition("as in: ")[2]
    run(*command, *shlex.split(pasted))
    close(pd.read_csv("day.csv")[BOTH], [[3, NAN], [1, NAN]])
    run(*command, *shlex.split(pasted.replace("=ignore", "=export")))
    close(pd.read_csv("day.csv")[BOTH], [[3, 0], [1, 2]])


def test_channels_of_one_direction_add_up(read):
    text = coded("Category", GC=[1, 2], CL=[0.5], GG=[4, 5])
    close(read(text, as_={"GC": "import", "cl": "import", "GG": "solar"})[BOTH], [[1.5, 4], [2, 5]])
    phases = dict.fromkeys(("L1", "#3"), "import")
    close(read(series("L1 (kW),L2 (kW)", ["1,2", "3,"]), as_=phases)["load_kw:A"], [3, NAN])


def test_a_named_column_is_not_added_to_a_guessed_one_of_its_direction(read):
    with pytest.raises(sigp.InputError, match="all fit"):
        read(series("Import T1 kW,Sum kW", ["1,3", "2,4"]), as_={"Sum": "import"})


def test_picking_a_column_leaves_the_rows_their_directions(read):
    text = coded("Direction,kWh", **{"Import,9": [3, 1], "Export,9": [0, 2]})
    close(read(text, as_={"kW": "import", "kWh": "ignore"})[BOTH], [[3, 0], [1, 2]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (stacked("Consumption", "Feed-in"), {"as_": {"Consumption": "import", "Feed-in": "export"}}),
        (",Import,Export\n" + series("kW,kW", ["3,0", "1,2"]), {}),
        (series("Purchased,Export (kW)", ["3,0", "1,2"]), {"unit": "kW"}),
        (series("Type,Import kW,Export kW", ["Electric usage,3,0", "Electric usage,1,2"]), {}),
        (series("Export kW,Import kW", ["3,0", "1,2"]), {"as_": {"#2": "import", "#3": "export"}}),
    ],
)
def test_directions(read, text, options):
    close(read(text, **options)[BOTH], [[3, 0], [1, 2]])


def test_the_standard_formats_take_it_too(read):
    text, sites = (
        nem12(stream("E1", "kWh", 1), stream("E2", "kWh", 2), stream("B1", "kWh", 3)),
        "meter,bus\nNMI0000001,A",
    )
    close(read(text, map=sites, as_={"E2": "ignore", "B1": "solar"})[BOTH][:1], [[2, 6]])
    close(read(text.replace(",E2,", ",A1,"), map=sites, as_={"A1": "import"})[BOTH][:1], [[6, 6]])
    close(read(green_button(), as_={"export": "ignore"}, map="meter,bus\nHome,B")["load_kw:B"], [2, 1])


@pytest.mark.parametrize(("said", "message"), [({"kWh": "import"}, "names no column"), ({"kW": "in"}, "one of import")])
def test_a_slip_is_refused(read, said, message):
    with pytest.raises(sigp.InputError, match=message):
        read(series("kW", [1, 2]), as_=said)


def test_every_choice_is_listed_and_a_doubtful_one_warned_of(read):
    result = read(series("Export (kW),Bought,Cost,Contract (kW),Remark", ["1,2,3,9,x", "2,3,4,9,y"]))
    assert {it["name"]: it["taken_as"] for it in result.attrs["choices"]} == {
        "time": "time",
        "Export (kW)": "export",
        **dict.fromkeys(("Bought", "Cost", "Contract (kW)"), "left out"),
    }
    assert 'may matter: "Bought".' in read.told
    read(series("Way,kW", ["I,1", "O,2"]))
    assert 'may matter: "Way".' in read.told


def test_a_contract_is_no_reading_in_any_language(read):
    rows = ["9,1", "9,2", "9,3"]
    close(read(series("Subscribed demand (kW),Value", rows), unit="kW")["load_kw:A"], [1, 2, 3])
    with pytest.raises(sigp.InputError, match=r"--as Valeur=import --as 'Souscrite \(kW\)=ignore'$"):
        read(series("Souscrite (kW),Valeur", rows))
    with pytest.raises(sigp.InputError, match=r"--as 'Peak \(kW\)=import'$"):
        read(series("Peak (kW)", [1, 2]))


@pytest.mark.parametrize("signs", ["++-+++-+", "+-+-+-+-", "+++++++-"])
def test_a_direction_without_a_row_is_zero(read, signs):
    expected = [[2, 0] if it == "+" else [0, 2] for it in signs]
    for heading, cells in (("Direction,kWh", ("Import,1", "Export,1")), ("Import kWh,Export kWh", ("1,", ",1"))):
        close(read(series(heading, [cells[it == "-"] for it in signs]), fill="interpolate")[BOTH], expected)
        assert "Gaps" not in read.told


def test_export_may_have_rows_only_where_it_flows(read):
    text = coded("Direction", Import=[1] * 8) + "2024-06-01 12:30,Export,2\n2024-06-01 14:00,Export,3\n"
    close(read(text)["pv_kw:A"], [0, 2, 0, 0, 3, 0, 0, 0])
    assert "taken as 0" in read.told


def test_a_coarser_direction_and_an_empty_cell_are_not_zero(read):
    close(
        read(series("Import kW", [2] * 2, minutes=60), series("Export kW", [1] * 4), step_minutes=30)[BOTH],
        [[2, 1]] * 4,
    )
    close(read(series("Import kW,Export kW", ["1,0", ",0", "3,0"]))["load_kw:A"], [1, NAN, 3])


def test_a_tariff_with_few_rows_has_the_step_of_the_rest(read):
    close(read(series("Tariff,kWh", ["Low,1", "High,2", "Low,3", "Low,1", "High,2"]))["load_kw:A"], [2, 4, 6, 2, 4])


def test_a_load_that_follows_the_sun_gets_a_warning_whatever_its_heading(read):
    day = [0] * 7 + [1, 2, 3, 4, 5, 5, 4, 3, 2, 1] + [0] * 7
    for values, warned in ((day, True), (day[12:] + day[:12], False)):
        read(series("Teruggeleverd (kW)", values, "2024-06-01", 60))
        assert ("only by day" in read.told) == warned


def test_the_energy_written_is_told_where_it_is_not_the_energy_metered(read):
    read(series("kWh", [1, "", 3]), fill="interpolate")
    assert "metered: 4.00 kWh in" in read.told
    assert "written: 6.00 kWh of load and 0.00 kWh of solar (gaps are filled)" in read.told
    read(series("kWh", [1, 2, 3]))
    assert "as written" not in read.told


@pytest.mark.parametrize("values", [[37.5] * 4, [37.5] * 5 + [39.5]])
def test_a_register_that_stands_still_is_asked_about(read, values):
    with pytest.raises(sigp.InputError, match="--cumulative or"):
        read(series("kWh", values))
    assert read(series("kWh", values), cumulative=True)["load_kw:A"].sum() == 2 * (values[-1] - values[0])


def test_whole_days_that_end_at_midnight_are_stamped_at_the_ends(read):
    text = series("kW", range(48), "2024-06-01 00:30")
    assert str(read(text).index[0]) == "2024-06-01 00:00:00"
    assert "--stamps start" in read.told
    assert str(read(text.replace("02 00:00", "01 23:59")).index[0]) == "2024-06-01 00:00:00"
    assert str(read(text, stamps="start").index[0]) == "2024-06-01 00:30:00"


def test_the_clocks_are_not_blamed_on_an_ordinary_day(read):
    with pytest.raises(sigp.InputError, match="Nothing in the rows sets them apart"):
        read(series("kW", [1, 2], "2024-06-04 02:00", 30) + "2024-06-04 02:00,5")
