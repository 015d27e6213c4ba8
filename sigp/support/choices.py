"""The words that options take. They stand apart so that `--help` can list them without importing any solver."""

from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
Fill = Literal["interpolate", "previous", "zero"]
Meaning = Literal["import", "export", "solar", "net", "ignore"]
Objective = Literal["import", "losses"]
Regulators = Literal["fixed", "live", "set"]
Solver = Literal["fast", "cone"]
Stamps = Literal["start", "end"]
Unmetered = Literal["zero", "scaled"]
Weather = Literal["sunny", "cloudy", "mixed"]
