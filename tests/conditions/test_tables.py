"""The source's voltage and generators' power in tables of conditions, and from meters."""

import numpy as np
import pandas as pd
import pytest

import sigp
from tests.conditions.networks import EXTRA, instants, read_street, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module", params=[False, True], ids=["balanced", "phases"])
def grid(request, tmp_path_factory):
    return read_street(street(tmp_path_factory.mktemp("street")), request.param)


def long_form(rows):
    """With a row for the source's bus."""
    names = [(*it.split(":"), "bar")[:2] for it in rows]
    return (
        rows.set_axis(pd.MultiIndex.from_tuples(names, names=[None, "bus"]), axis=1)
        .stack(future_stack=True)
        .reset_index()
    )


def test_every_form_gives_the_same_conditions(grid):
    rows = instants(grid)
    long = long_form(rows)
    repeated = long.assign(source_pu=rows.source_pu[long.time].to_numpy()).query("bus != 'bar'")
    dressed = rows.assign(**{"gen_kw:mid": 1e3 * rows["gen_kw:mid"]}).rename(
        columns={"gen_kw:mid": "Gen (W): MID", "source_pu": "Source (pu)"}
    )
    for table in (rows, dressed, long, repeated):
        read = sigp.read_conditions(table, grid)
        assert set(read) == set(rows) and read[list(rows)].to_numpy() == pytest.approx(rows.to_numpy())
    repeated.iloc[0, repeated.columns.get_loc("source_pu")] = 1.0
    with pytest.raises(sigp.InputError, match=r"00:00: source_pu is both 0\.98 and 1\."):
        sigp.read_conditions(repeated, grid)


@pytest.mark.parametrize(("fill", "source_pu", "kw"), [("zero", 0.98, 0), ("interpolate", 1.005, 8)])
def test_a_gap_never_puts_the_source_at_zero(grid, fill, source_pu, kw):
    rows = instants(grid)
    rows.loc[rows.index[1], EXTRA] = np.nan
    with pytest.warns(sigp.SigpWarning, match="4 gaps were filled"):
        filled = sigp.read_conditions(rows, grid, fill=fill).iloc[1]
    assert filled[["source_pu", "gen_kw:mid"]].tolist() == pytest.approx([source_pu, kw])


def test_other_units_and_unknown_names_are_told(grid):
    rows = instants(grid)
    with pytest.raises(sigp.InputError, match=r'"source_pu": 104 is not from 0\.5 to 1\.5; give the voltage in per'):
        sigp.read_conditions(rows.assign(source_pu=104), grid)
    with pytest.raises(sigp.InputError, match=r'unknown (bus|generator) "mill"'):
        sigp.read_conditions(rows.assign(**{"gen_kw:mill": 1}), grid)
    with pytest.warns(sigp.SigpWarning, match="gen_kw reaches .* Check the units"):
        sigp.read_conditions(rows.assign(**{"gen_kw:mid": 9000}), grid)
    with pytest.warns(sigp.SigpWarning, match='no column "source_pu"'):
        read = sigp.read_conditions(rows.drop(columns="source_pu"), grid.with_conditions(EXTRA))
    assert read.source_pu.tolist() == pytest.approx(4 * [1.01])


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
@pytest.mark.parametrize(
    ("kind", "channels", "given"),
    [
        ("generator", {"kW": [3, 5, 0]}, [3, 5, 0]),
        ("generator", {"kW": [-3, -5, 1]}, [3, 5, -1]),
        ("generator", {"Generation kW": [3, 5, 0]}, [3, 5, 0]),
        ("battery", {"Import kW": [4, 0, 1], "Export kW": [0, 3, 0]}, [-4, 3, -1]),
        ("battery", {"Import kW": [4, 0, 1]}, [-4, 0, -1]),
        ("battery", {"Net kW": [4, -3, 1]}, [-4, 3, -1]),
    ],
)
def test_a_meter_of_a_generator_or_a_battery_gives_what_it_injects(grid, kind, channels, given):
    readings = pd.DataFrame({"meter": "m1", "time": pd.date_range("2024-06-01", periods=3, freq="h"), **channels})
    sites = pd.DataFrame({"meter": ["m1"], "load" if grid.has_phases else "bus": "mid", "kind": kind})
    read = sigp.read_meters(readings, grid, map=sites, unmetered="zero")
    assert read.pop("gen_kw:mid").tolist() == pytest.approx(given)
    assert tuple(read) == grid.theta_names and not read.to_numpy().any()
