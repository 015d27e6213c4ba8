import re

import pytest

import sigp
from tests.formats.meters.exports import green_button, nem12, series, stream

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (series("value", [1, 2]), {}, '0.csv, column "value": no unit is stated. Pass --unit'),
        (series("kW,kWh", ["1,2"] * 2), {}, '0.csv: "kW", "kWh" all fit as readings'),
        (series("Import T1 kWh,Import total kWh", ["1,2"] * 2), {}, "all fit"),
        (series("kW", [1, 2]), {"column": "kWh"}, '--column "kWh" names no column of "time", "kW"'),
        (series("kW", [1, "x"]), {}, '0.csv, row 3, column "kW": "x" is not a number'),
        (series("kW", [1, "1,5"]), {}, "row 3: 3 cells"),
        (series("kW", [1, 2]) + "2024-13-01 00:00,1", {}, 'row 4, column "time": "2024-13-01 00:00" is not a time'),
        (series("kW", [1, 2]) + "1970-01-01 00:00,1", {}, "from 1970-01-01"),
        (series("kWh", range(12)), {}, "--cumulative or --no-cumulative"),
        (series("kWh", [9000, 9001, 9000.5, 9002]), {}, "--cumulative or --no-cumulative"),
        (series("kW", [1]), {}, "--reading-minutes"),
        (series("kW", [1, 2]), {"cumulative": True}, "--cumulative does not fit"),
        (series("kW", [1, 2]), {"time_zone": "Mars"}, "Unknown time zone"),
        (series("kW", [1, 2], "2024-03-31 01:30"), {"time_zone": "Europe/Berlin"}, 'row 3, meter "m": clocks in'),
        (series("meter,kW", ["x,1", "x,2"]), {}, 'The readings have "x", and the map has "m"'),
        (series("kW", [1, 2]), {"map": "meter,bus\nm,Z"}, 'map.csv, row 2, column "bus": unknown bus "Z"'),
        (series("kW", [1, 2]), {"map": "meter,bus,kind\nm,B,solar"}, "no inverter"),
        (series("kW", [1, 2]), {"map": "meter,bus\nm,A\nm,B"}, "given twice"),
        ("time,kW\n01/06/2024 12:00,1\n01/06/2024 13:00,1", {}, "--date-order dmy or --date-order mdy"),
        ("UTC,Local,kW\n2024-06-01 12:00,2024-06-01 14:00,1", {}, '"UTC", "Local" all hold times. Pass --time-column'),
        ("time,kW\n2024-06-01 12:00Z,1\n2024-06-01 13:00,1", {}, "times without one"),
        ("1\n2\n", {"unit": "kW"}, "--step-minutes"),
        ("", {}, "the file is empty"),
        ("time,kW\n", {}, "no rows"),
        (nem12(stream("E1", "kWh", 1).replace("1,A", "A")), {"map": "meter,bus\nNMI0000001,A"}, "row 3: a 300 record"),
        (green_button('<!DOCTYPE feed [<!ENTITY a "b">]>'), {}, "DOCTYPE is refused"),
        (green_button()[:-20], {}, "not well-formed XML"),
    ],
    ids=lambda it: it[:20] if isinstance(it, str) else "",
)
def test_what_cannot_be_told_is_refused_with_its_place(read, text, options, message):
    with pytest.raises(sigp.InputError, match=re.escape(message)):
        read(text, **options)
