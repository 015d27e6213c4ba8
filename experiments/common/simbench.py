"""SimBench's low-voltage grids with their year of conditions, and its two halves by alternate weeks."""

import warnings

import numpy as np
import pandas as pd

import sigp

GRID = "1-LV-rural1--2-sw"  # the most solar for its load, which overloads its transformer
LIMITS = 0.9, 1.1  # SimBench's own, in low voltage. Its lines and its transformer have their ratings too


def simbench_year(code: str = GRID, source_pu: float | None = None) -> tuple[sigp.Feeder, pd.DataFrame]:
    """The feeder, and its conditions by the quarter of an hour through 2016.

    Batteries follow SimBench's profiles, as `gen_kw`, though by those they inject on average at every hour of the day.
    SimBench has no profile of the source's voltage: it stays at `source_pu`, by default the grid's own 1.025 pu. Its
    study cases of low load have 1.055. Its clock has summer time, which these times leave out, to rise evenly.
    """
    import simbench

    with warnings.catch_warnings(action="ignore"):
        net = simbench.get_simbench_net(code)
        mw = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    net.trafo["tap_changer_type"] = "Ratio"  # without which pandapower 3 ignores the taps that SimBench sets
    net.storage["p_mw"] = 0.0  # or else it would be part of the feeder's nominal load
    net.ext_grid["vm_pu"] = source_pu or net.ext_grid.vm_pu
    with warnings.catch_warnings(action="ignore", category=sigp.SigpWarning):
        feeder, bus = sigp.read_feeder(net), net.bus.name.astype(str)
    sources = {
        "load_kw": ("load", "p_mw", 1e3),
        "load_kvar": ("load", "q_mvar", 1e3),
        "pv_kw": ("sgen", "p_mw", 1e3),
        "gen_kw": ("storage", "p_mw", -1e3),
    }
    columns = [
        (factor * mw[kind, column]).T.groupby(bus[net[kind].bus].to_numpy()).sum().T.add_prefix(f"{quantity}:")
        for quantity, (kind, column, factor) in sources.items()
        if len(net[kind])
    ]
    year = pd.concat(columns, axis=1)
    year.index = pd.date_range("2016-01-01", periods=len(year), freq="15min", name="time")
    feeder = feeder.with_conditions(year.filter(like="gen_kw:").columns)
    return feeder, sigp.read_conditions(year, feeder)


def alternate_weeks(year: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The first, third and so on, to tune on; and the others, to judge on."""
    odd = np.asarray((year.index - year.index[0]).days // 7 % 2 == 1)
    return year[~odd], year[odd]
