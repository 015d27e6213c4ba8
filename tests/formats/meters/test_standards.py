"""NEM12 and Green Button."""

import zipfile
from itertools import permutations
from pathlib import Path

import pytest

import sigp
from tests.formats.meters.exports import NAN, close, green_button, nem12, series, stream

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def test_nem12(read):
    text = nem12(
        stream("E1", "kWh", 9),
        stream("E1", "KWH", 1, quality="V") + "\r\n400,1,2,A,,\r\n400,3,3,N,,\r\n400,4,48,S14,9,\r\n500,S,1,,",
        stream("E2", "Wh", 100, 15),
        stream("B1", "kWh", 0.25),
        stream("Q1", "kVArh", 0.4),
        stream("V1", "V", 240),
    )
    result = read(text.replace(stream("E1", "kWh", 9) + "\r\n", ""), map="meter,bus\nNMI0000001,A")
    close(result[["load_kw:A", "load_kvar:A", "pv_kw:A"]][1:3], [[2.4, 0.8, 0.5], [NAN, 0.8, 0.5]])
    assert (len(result), str(result.index[0])) == (48, "2024-06-01 00:00:00+10:00")
    assert "substituted (45)" in read.told
    assert '"V1"' in read.told
    close(read(text, map="meter,bus\nNMI0000001,A")["load_kw:A"].iloc[0], 2.4)
    assert "replace earlier" in read.told


@pytest.mark.parametrize(("title", "mark"), [("sep=;\n", ";"), ("My usage\n\n", ","), ("", ", ")])
def test_nem12_as_people_save_it(read, title, mark):
    text = title + nem12(stream("E1", "kWh", 1)).replace(",", mark)
    close(read(text, map="meter,bus\nNMI0000001,A")["load_kw:A"], [2] * 48)


def test_a_nem12_stream_that_takes_over_from_another_leaves_no_gap(read):
    text = nem12(stream("E1", "kWh", 1), stream("E2", "kWh", 2).replace("20240601", "20240602"))
    close(read(text, map="meter,bus\nNMI0000001,A", fill="interpolate")["load_kw:A"], [2] * 48 + [4] * 48)
    assert "count as 0" in read.told


def revised(value, updated="", made="", minutes=30, quality="A"):
    day = stream("E1", "kWh", value, minutes, quality).removesuffix(",") + f"{updated},"
    return (nem12(day).replace("202406021200", made) if made else day).replace("NMI0000001", "m")


REVISIONS = {
    "by the day's time": [revised(9, "20240602030000", "202407010000"), revised(1, "20240609030000", "202406100000")],
    "by the file's time": [revised(9, made="202406020300"), revised(1, made="202406090300")],
    "longer intervals": [revised(9, "20240602030000", minutes=5), revised(1, "20240609030000")],
    "shorter intervals": [revised(9, "20240602030000", minutes=60), revised(1, "20240609030000")],
    "null data": [
        revised(9, "20240602030000"),
        revised(1, "20240603030000"),
        revised(0, "20240609030000", quality="N"),
    ],
}


@pytest.mark.parametrize("files", REVISIONS.values(), ids=REVISIONS)
def test_nem12_keeps_the_latest_revision_in_any_order(read, files):
    for order in permutations(files):
        close(read(*order)["load_kw:A"], [2] * 48)


@pytest.mark.parametrize("updated", ["", "20240602030000"])
def test_nem12_files_that_disagree_and_do_not_say_which_is_later_are_refused(read, updated):
    with pytest.raises(sigp.InputError, match="overlap and disagree"):
        read(revised(9, updated), revised(1, "20240602030000"))


def test_a_reactive_nem12_stream_is_never_load(read):
    close(read(nem12(stream("E1", "kWh", 1), stream("Q1", "kWh", 5)).replace("NMI0000001", "m"))["load_kw:A"], [2] * 48)
    assert '"Q1" in kWh' in read.told


def test_nem12_of_western_australia_is_in_its_own_time(read):
    text = nem12(stream("E1", "kWh", 1)).replace("NMI0000001", "8002000001")
    result = read(text, map="meter,bus\n8002000001,A", time_zone="Australia/Perth")
    assert str(result.index[0]) == "2024-06-01 00:00:00+08:00"


@pytest.mark.parametrize("name", ["Home", "1"])
def test_green_button(read, name):
    result = read(green_button(), map=f"meter,bus\n{name},A")
    close(result[["load_kw:A", "pv_kw:A"]], [[2, 0], [1, 0.4]])
    assert str(result.index[0]) == "2024-06-01 07:00:00-05:00"
    assert read.told.count("left out (1)") == 2  # the gas, and the demand


def test_nem12_and_green_button_are_read_from_a_zip_archive(read, feeder):
    with zipfile.ZipFile("a.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("june/a.csv", nem12(stream("E1", "kWh", 1)))
        archive.writestr("b.xml", green_button())
    result = sigp.read_meters("a.ZIP", feeder, map={"NMI0000001": "A", "Home": "B"})
    close(result[["load_kw:A", "load_kw:B"]].sum() / 2, [48, 0.65])
    with zipfile.ZipFile("a.ZIP", "a") as archive:
        archive.writestr("c.csv", series("kW", [1, 2]))
    Path("cut.zip").write_bytes(Path("a.ZIP").read_bytes()[:99])
    for name in ("a.ZIP", "cut.zip"):
        with pytest.raises(sigp.InputError, match="Unpack"):
            sigp.read_meters(name, feeder, map={"NMI0000001": "A"})


def feed(*readings):
    """Each is a ReadingType's fields, the first hour, the hours in an interval, and the values."""
    entries = []
    for n, (fields, first, hours, values) in enumerate(readings):
        kind = "".join(f"<{name}>{it}</{name}>" for name, it in ({"uom": 72, "flowDirection": 1} | fields).items())
        block = "".join(
            f"<IntervalReading><ReadingQuality><quality>{0 if k else 8}</quality></ReadingQuality><timePeriod>"
            f"<duration>{3600 * hours}</duration><start>{1717200000 + 3600 * (first + k * hours)}</start>"
            f"</timePeriod><value>{1000 * it}</value></IntervalReading>"
            for k, it in enumerate(values)
        )
        entries += [
            f'<link rel="self" href="type/{n}"/><ReadingType>{kind}</ReadingType>',
            f'<link rel="self" href="{n}"/><link rel="related" href="type/{n}"/><MeterReading/>',
            f'<link rel="self" href="{n}/block"/><IntervalBlock>{block}</IntervalBlock>',
        ]
    return "<feed>" + "".join(f"<entry>{it}</entry>" for it in entries) + "</feed>"


FEEDS = {
    "continuous totals": [({"accumulationBehaviour": 2}, 0, 1, [500, 501, 503, 506, 510])],
    "a bill without a stated interval": [({}, 0, 4, [10]), ({"intervalLength": 3600}, 0, 1, [1, 2, 3, 4])],
    "a finer reading that is empty": [
        ({"intervalLength": 900}, 0, 1, []),
        ({"intervalLength": 3600}, 0, 1, [1, 2, 3, 4]),
    ],
    "gas in Wh": [({"commodity": 7}, 0, 1, [9] * 4), ({"commodity": 1}, 0, 1, [1, 2, 3, 4])],
    "peaks": [({"uom": 38, "dataQualifier": 8}, 0, 1, [9] * 4), ({"uom": 38}, 0, 1, [1, 2, 3, 4])],
    "a register besides": [({"accumulationBehaviour": 1}, -8, 4, [90, 95, 99]), ({}, 0, 1, [1, 2, 3, 4])],
}


@pytest.mark.parametrize("readings", FEEDS.values(), ids=FEEDS)
def test_green_button_takes_the_best_of_its_readings(read, readings):
    close(read(feed(*readings))["load_kw:A"], [1, 2, 3, 4])
    assert "estimated or substituted (1)" in read.told


PHASES = [({"phase": 128}, 0, 1, [1, 1]), ({"phase": 65}, 0, 1, [1, 1]), ({"phase": 32}, 0, 1, [1, 2])]
PERIODS = [({"tou": 1}, 0, 1, [3, 1]), ({"tou": 2}, 1, 1, [3])]
PARTS = {
    "phases": PHASES,
    "legs at different steps": [({"phase": 512}, 0, 1, [1, 2]), ({"phase": 256}, 0, 2, [4])],
    "phases and their sum": [*PHASES[:2], ({"phase": 224}, 0, 1, [3, 4])],
    "phases and a bill": [*PHASES, ({}, 0, 24, [70])],
    "periods": PERIODS,
    "periods and their sum": [*PERIODS, ({}, 0, 1, [3, 4])],
    "periods and tiers": [*PERIODS, ({"consumptionTier": 1}, 0, 1, [3, 4])],
    "registers of periods": [
        ({"tou": 1, "accumulationBehaviour": 1}, -1, 1, [500, 503, 503]),
        ({"tou": 2, "accumulationBehaviour": 1}, -1, 1, [700, 700, 704]),
    ],
}


@pytest.mark.parametrize("readings", PARTS.values(), ids=PARTS)
def test_green_button_counts_each_part_once(read, readings):
    close(read(feed(*readings), step_minutes=60)["load_kw:A"], [3, 4])


def test_a_missing_phase_is_a_gap(read):
    close(read(feed(*PHASES[:2], ({"phase": 32}, 0, 1, [1])))["load_kw:A"], [3, NAN])


def test_green_button_keeps_the_block_that_was_updated_last(read):
    def updated(text, *days):
        blocks = text.replace("<IntervalBlock>", "<updated>2024-06-0{}T08:00:00Z</updated><IntervalBlock>")
        return blocks.format(*days)

    old, new = ({}, 0, 1, [1, 9]), ({}, 1, 1, [2, 3])
    for order in permutations([updated(feed(old), 2), updated(feed(new), 3)]):
        close(read(*order)["load_kw:A"], [1, 2, 3])
    with pytest.raises(sigp.InputError, match="a second, different reading"):
        read(updated(feed(old, new), 2, 3))


def test_green_button_counts_estimates_by_any_quality_or_the_default(read):
    good = "<ReadingQuality><quality>0</quality></ReadingQuality>"
    text = feed(({"defaultQuality": 8}, 0, 1, [1, 2, 3, 4]))
    read(text.replace(good, "", 1).replace(good, good + good.replace("0", "10"), 1))
    assert "estimated or substituted (3)" in read.told


def test_green_button_keeps_coarse_readings_where_there_are_no_finer(read):
    text = feed(({"intervalLength": 7200}, 0, 2, [2, 7]), ({"intervalLength": 3600}, 2, 1, [3, 4]))
    close(read(text, step_minutes=60)["load_kw:A"], [1, 1, 3, 4])


def test_green_button_that_calls_its_intervals_totals(read):
    close(read(feed(({"accumulationBehaviour": 9}, 0, 1, [2, 1, 3])), cumulative=False)["load_kw:A"], [2, 1, 3])
