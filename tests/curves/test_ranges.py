import numpy as np
import pytest

from sigp.grid.curves import COLUMNS, STANDARDS, on_ratings, outside_ranges

RATING = np.array([6.6])


def outside(standard="ieee1547", **changes):
    points = dict(zip(COLUMNS, on_ratings(STANDARDS[standard], RATING)[0], strict=True)) | changes
    return np.array(COLUMNS)[outside_ranges(np.array([list(points.values())]), RATING)[0]].tolist()


def test_the_standards_defaults():
    assert outside() == []
    assert outside("as4777") == ["v2_pu", "v3_pu", "vw1_pu", "vw2_pu"]


@pytest.mark.parametrize(
    ("column", "edge", "beyond"),
    [
        ("v1_pu", 0.96, 0.961),
        ("v1_pu", 0.81, 0.809),
        ("v4_pu", 1.04, 1.039),
        ("v4_pu", 1.19, 1.191),
        ("q1_kvar", 0, -0.1),
        ("q2_kvar", -6.6, -6.7),
        ("q4_kvar", 0, 0.1),
        ("vw1_pu", 1.05, 1.049),
        ("vw2_pu", 1.07, 1.069),
        ("vw2_pu", 1.1, 1.101),
        ("p1_kw", 6.6, 6.5),
        ("p2_kw", 6.6, 6.7),
    ],
)
def test_the_edges_of_the_ranges(column, edge, beyond):
    assert outside(**{column: edge}) == []
    assert outside(**{column: beyond}) == [column]


def test_voltages_are_within_range_just_where_some_reference_serves():
    points = on_ratings(STANDARDS["ieee1547"], rating := np.ones(3000))
    points[:, :4] = np.random.default_rng(0).integers([780, 910, 960, 1000], [960, 1060, 1090, 1240], (3000, 4))
    (v1, v2, v3, v4), ref = points[:, :4].T, np.arange(950, 1051)[:, None]
    dead_band = (ref - 30 <= v2) & (v2 <= ref) & (ref <= v3) & (v3 <= ref + 30)
    serves = (dead_band & (ref - 180 <= v1) & (v1 <= v2 - 20) & (v3 + 20 <= v4) & (v4 <= ref + 180)).any(axis=0)
    points[:, :4] /= 1000
    assert 100 < serves.sum() < 2900
    assert (outside_ranges(points, rating).any(axis=1) != serves).all()
