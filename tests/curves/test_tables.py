import numpy as np
import pandas as pd
import pytest

import sigp

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module")
def feeder():
    return sigp.read_feeder("ieee13", inverters={"675": 50, "680": 10})


@pytest.fixture
def table(feeder):
    return sigp.read_curves("ieee1547", feeder)


def test_the_standards_defaults(feeder, table):
    at = feeder.inverters.index("680")
    np.testing.assert_allclose(table.iloc[at, 1:].tolist(), [0.92, 0.98, 1.02, 1.08, 4.4, 0, 0, -4.4, 1.06, 1.1, 10, 0])
    volts = sigp.read_curves("AS4777", feeder).iloc[at, 1:].to_numpy(float) * np.repeat([230, 1, 230, 1], [4, 4, 2, 2])
    np.testing.assert_allclose(volts, [207, 220, 240, 258, 4.4, 0, 0, -6, 253, 260, 10, 2])


def test_a_file_in_any_order_and_dialect_gives_the_same_table(feeder, table, tmp_path):
    table.iloc[::-1, ::-1].to_csv(path := tmp_path / "curves.csv", sep=";", decimal=",")
    pd.testing.assert_frame_equal(sigp.read_curves(path, feeder), table)
    pd.testing.assert_frame_equal(sigp.read_curves(path), table.iloc[::-1].reset_index(drop=True))


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("v3_pu", 0.97, "0.97 is under v2_pu"),
        ("v2_pu", 0.92, "0.92 equals v1_pu, at another power"),
        ("vw2_pu", 253, "253 is not in per unit"),
        ("q4_kvar", -60, "-60 is past the inverter's rating of .0 kVA. Give kvar, not percent"),
        ("p1_kw", 100, "100 is past the inverter's rating"),
        ("p2_kw", -1, "-1 is negative"),
        ("q2_kvar", "", "there is no number"),
        ("q1_kvar", "44%", '"44%" is not a number'),
        ("inverter", "632", 'unknown inverter "632"'),
        ("inverter", "", "the cell is empty"),
    ],
)
def test_a_bad_cell_is_named(feeder, table, column, value, cause, tmp_path):
    table = table.astype(object)
    table.loc[1, column] = value
    table.to_csv(path := tmp_path / "curves.csv", index=False)
    with pytest.raises(sigp.InputError, match=f'curves.csv, row 3, column "{column}": {cause}'):
        sigp.power_flow(feeder, curves=path)


def test_other_bad_curves(feeder, table):
    shares = table.assign(q1_kvar=0.44, q4_kvar=-0.44, p1_kw=1.0)
    causes = {
        "in row 0 already": table.iloc[[0, 0]],
        '"p2_kw" is missing': table.drop(columns="p2_kw"),
        "no rows": table.iloc[:0],
        "neither a file, nor": "ieee",
        "from a ndarray": table.to_numpy(),
        'row 1: "soon" is not a time': table.assign(time=["12:00", "soon"]),
        "must be a DataFrame": table.assign(time="12:00"),
    }
    for cause, curves in causes.items():
        with pytest.raises(sigp.InputError, match=cause):
            sigp.power_flow(feeder, curves=curves)
    with pytest.warns(sigp.SigpWarning, match="shares"):
        sigp.read_curves(shares, feeder)


def test_what_is_left_out_is_uncontrolled(feeder, table):
    day = sigp.synthetic_conditions(feeder, step_minutes=180)
    with pytest.warns(sigp.SigpWarning, match=f'uncontrolled: "{feeder.inverters[1]}"'):
        flow = sigp.power_flow(feeder, day, curves=table.iloc[:1, :9].assign(q2_kvar=1.0, q3_kvar=1.0))
    np.testing.assert_allclose(flow.setpoints[:, :2], day.iloc[:, feeder.solar])
    assert (flow.setpoints[:, 2] >= 0.99).all()
    assert (flow.setpoints[:, 3] == 0).all()


def test_a_table_holds_after_its_time_until_the_next(feeder, table, run):
    day = sigp.synthetic_conditions(feeder, step_minutes=240)
    flat = [table.assign(time=day.index[n], **{f"q{k}_kvar": n + 1.0 for k in "1234"}) for n in (3, 0, 1)]
    np.testing.assert_allclose(sigp.power_flow(feeder, day, curves=pd.concat(flat)).setpoints[:, 2], [1, 1, 2, 2, 4, 4])
    assert sigp.power_flow(feeder, day.iloc[4], curves=pd.concat(flat)).setpoints[2] == pytest.approx(4)
    sigp.write_feeder(feeder, "feeder.csv")
    day.to_csv("day.csv")
    pd.concat(flat).to_csv("curves.csv", index=False)
    run("flow", "feeder.csv", "day.csv", "--curves", "curves.csv", "--out", "flow.csv")
    assert pd.read_csv("flow.csv")["q_kvar:680"].tolist() == [1, 1, 2, 2, 4, 4]
    with pytest.raises(sigp.InputError, match="No curves hold at 2024-06-01 00:00"):
        sigp.power_flow(feeder, day, curves=flat[0])
    with pytest.raises(sigp.InputError, match="need times of that kind"):
        sigp.power_flow(feeder, day.reset_index(drop=True), curves=flat[1])
