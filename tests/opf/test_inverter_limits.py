"""Inverters' limits in the feeder table and in the inverter table of a balanced feeder."""

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.grid.capability import LIMIT_COLUMNS
from sigp.grid.columns import OPTIONAL_COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

TABLE = pd.DataFrame(
    {"bus": ["s", "a", "b"], "parent": ["", "s", "a"], "kv": 12.47, "r_ohm": [0, 1, 2], "x_ohm": [0, 2, 1]}
    | {"load_kw": [0, 900, 400], "load_kvar": [0, 300, 100], "inverter_kva": [0, 0, 500]}
)


def limits_at(feeder, bus):
    return [getattr(feeder, name)[feeder.index[bus]] for name in LIMIT_COLUMNS]


def test_the_inverter_table_brings_limits_and_the_tighter_holds():
    given = pd.DataFrame({"bus": ["a", "b"], "kva": 800, "p_max_kw": [600, 700], "q_max_kvar": [None, 30]})
    with pytest.warns(sigp.SigpWarning, match='at "b" also keep the limits'):
        feeder = sigp.read_feeder(
            TABLE.assign(p_max_kw=[None, None, 450], q_max_kvar=[None, None, 90]), inverters=given
        )
    assert limits_at(feeder, "a") == [600, -np.inf, np.inf, 0]
    assert limits_at(feeder, "b") == [450, -np.inf, 30, 0]


def test_each_of_several_inverters_at_a_bus_can_keep_its_limits():
    given = {"p_max_kw": [80, 270], "q_min_kvar": [-50, -60], "q_max_kvar": [None, 30], "min_pf": [0.9, 0.8]}
    with pytest.warns(sigp.SigpWarning, match="each within its own limits"):
        feeder = sigp.read_feeder(TABLE, inverters=pd.DataFrame({"bus": "b", "kva": [100, 300], **given}))
    assert limits_at(feeder, "b") == pytest.approx([320, -80, 40, 0.9])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,100,,,\nb,100,,,95", "row 3: .*min_pf must be from 0 to 1"),
        ("b,100,20,10,", "row 2: .*q_min_kvar must not be above"),
    ],
)
def test_limits_that_leave_no_room_are_refused_with_their_row(tmp_path, rows, message):
    (tmp_path / "inverters.csv").write_text(f"bus,kva,q_min_kvar,q_max_kvar,min_pf\n{rows}\n")
    with pytest.raises(sigp.InputError, match=rf"inverters\.csv, {message}"):
        sigp.read_feeder(TABLE, inverters=tmp_path / "inverters.csv")


def test_a_limit_without_an_inverter_gets_a_warning_until_one_is_placed(recwarn):
    table = TABLE.assign(min_pf=[None, 0.9, None])
    with pytest.warns(sigp.SigpWarning, match='Bus "a" has an inverter\'s limits'):
        sigp.read_feeder(table)
    assert sigp.read_feeder(table, inverters={"a": 100}).min_pf[1] == 0.9
    assert not any("no effect" in str(it.message) for it in recwarn)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_every_optional_column_survives_a_file(tmp_path, suffix):
    at_substation = {"v_pu": 1.02, "source_r_ohm": 0.3, "source_x_ohm": 1.1, "max_export_kw": 0}
    at_end = dict.fromkeys(OPTIONAL_COLUMNS, 1 / 8) | {"v_max_pu": 1.04, "v_limited": 0, "q_min_kvar": -70}
    at_end |= {"v_min_overrules": 1, "v_max_overrules": 1}
    at_substation["max_export_overrules"] = 1
    columns = {name: [None, None, it] for name, it in at_end.items()}
    feeder = sigp.read_feeder(TABLE.assign(**columns | {name: [it, None, None] for name, it in at_substation.items()}))
    sigp.write_feeder(feeder, tmp_path / "feeder.csv")
    if suffix == "xlsx":
        pytest.importorskip("openpyxl")
        pd.read_csv(tmp_path / "feeder.csv").to_excel(tmp_path / "feeder.xlsx", index=False)
    back = sigp.read_feeder(tmp_path / f"feeder.{suffix}")
    assert back == feeder
    assert set(OPTIONAL_COLUMNS) <= set(back.to_frame())
