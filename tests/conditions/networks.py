"""A street with a moving source, a generator and a battery."""

import pandas as pd

import sigp

WIDE = "vminpu=.5 vmaxpu=1.5"
STREET = f"""new circuit.c basekv=.4 pu=1.01 bus1=bar mvasc3=20 mvasc1=20
new line.a bus1=bar bus2=mid r1=.3 x1=.2 r0=.3 x0=.2 c1=0 c0=0 length=.3 units=km
new line.b bus1=mid bus2=end r1=.6 x1=.3 r0=.6 x0=.3 c1=0 c0=0 length=.3 units=km
new load.end bus1=end kv=.4 kw=6 kvar=2 {WIDE}
new pvsystem.end bus1=end kv=.4 kva=30 pmpp=28 irradiance=0 %cutin=0 %cutout=0 {WIDE}
new generator.mid bus1=mid kv=.4 kw=5 kvar=1 {WIDE}
new storage.end bus1=end kv=.4 kwrated=8 kva=10 kwhrated=1e4 %stored=50 %idlingkw=0 {WIDE}
{{more}}
set voltagebases=[.4]
calcvoltagebases
"""
EXTRA = ["source_pu", "gen_kw:mid", "gen_kvar:mid", "gen_kw:end"]


def read_street(script, phases):
    """The tests' loads are the loads alone, so a balanced equivalent is told that its generator is not among them."""
    grid = sigp.read_feeder(script, phases=phases)
    return grid if phases else sigp.read_feeder(grid.to_frame().drop(columns="netted_kw"))


def street(folder, more=""):
    (folder / "street.dss").write_text(STREET.format(more=more))
    return folder / "street.dss"


def instants(grid):
    """Night, two noons that differ in the source alone, and a generator that is off."""
    columns = ["load_kw:end", "load_kvar:end", "pv_kw:end", *EXTRA]
    rows = [
        [6, 2, 0, 0.98, 9, -2, 4],
        [2, 1, 27, 1.04, 7, 1.5, -3],
        [2, 1, 27, 1.03, 7, 1.5, -3],
        [3, 1, 20, 1.035, 0, 0, 6],
    ]
    time = pd.date_range("2024-06-01", periods=len(rows), freq="6h", name="time")
    given = pd.DataFrame(rows, time, columns, dtype=float)
    return given.reindex(columns=list(grid.with_conditions(EXTRA).theta_names), fill_value=0.0)
