"""Optimal inverter setpoints in microseconds, with a proof of quality, and Gaussian processes that learn them."""

from typing import TYPE_CHECKING

from sigp.errors import InfeasibleError, InputError, SigpError, SigpWarning
from sigp.support.lazy import lazy_names

if TYPE_CHECKING:
    from sigp.control.controller import Controller
    from sigp.control.decision import Decision
    from sigp.control.estimate import Estimate
    from sigp.control.renewer import Renewer
    from sigp.curves.layer import FlowLayer
    from sigp.formats.curves import read_curves
    from sigp.formats.export.curves import export_curves
    from sigp.formats.feeder_table import write_feeder
    from sigp.formats.meters.conditions import read_meters
    from sigp.formats.series.conditions import read_conditions
    from sigp.formats.write_back import write_setpoints
    from sigp.grid.circuit import Circuit
    from sigp.grid.feeder import Feeder
    from sigp.grid.profiles import synthetic_conditions
    from sigp.grid.results import PowerFlow, Solution
    from sigp.loads.placement import place_sensors
    from sigp.opf.batch import Workers
    from sigp.opf.crosscheck import CrossCheck, cross_check
    from sigp.opf.dataset import Dataset, label, load_dataset
    from sigp.opf.layer import OPFLayer
    from sigp.opf.linearized import LinearizedOPF
    from sigp.opf.opf import OPF
    from sigp.opf.powerflow import power_flow
    from sigp.reading import read_feeder
    from sigp.report.evaluation import Evaluation, evaluate
    from sigp.report.timing import time_bare_solver
    from sigp.surrogate.model import Model, load
    from sigp.surrogate.training import fit, train
    from sigp.tuning.tuner import tune_curves

__all__ = [
    "OPF",
    "Circuit",
    "Controller",
    "CrossCheck",
    "Dataset",
    "Decision",
    "Estimate",
    "Evaluation",
    "Feeder",
    "FlowLayer",
    "InfeasibleError",
    "InputError",
    "LinearizedOPF",
    "Model",
    "OPFLayer",
    "PowerFlow",
    "Renewer",
    "SigpError",
    "SigpWarning",
    "Solution",
    "Workers",
    "cross_check",
    "evaluate",
    "export_curves",
    "fit",
    "label",
    "load",
    "load_dataset",
    "place_sensors",
    "power_flow",
    "read_conditions",
    "read_curves",
    "read_feeder",
    "read_meters",
    "synthetic_conditions",
    "time_bare_solver",
    "train",
    "tune_curves",
    "write_feeder",
    "write_setpoints",
]
__getattr__ = lazy_names(
    __name__,
    {
        "control.controller": ["Controller"],
        "control.decision": ["Decision"],
        "control.renewer": ["Renewer"],
        "control.estimate": ["Estimate"],
        "formats.series.conditions": ["read_conditions"],
        "formats.meters.conditions": ["read_meters"],
        "curves.layer": ["FlowLayer"],
        "formats.curves": ["read_curves"],
        "formats.export.curves": ["export_curves"],
        "reading": ["read_feeder"],
        "formats.feeder_table": ["write_feeder"],
        "formats.write_back": ["write_setpoints"],
        "grid.circuit": ["Circuit"],
        "grid.feeder": ["Feeder"],
        "opf.powerflow": ["power_flow"],
        "grid.profiles": ["synthetic_conditions"],
        "opf.batch": ["Workers"],
        "opf.crosscheck": ["CrossCheck", "cross_check"],
        "opf.dataset": ["Dataset", "label", "load_dataset"],
        "opf.layer": ["OPFLayer"],
        "opf.linearized": ["LinearizedOPF"],
        "opf.opf": ["OPF"],
        "grid.results": ["PowerFlow", "Solution"],
        "report.evaluation": ["Evaluation", "evaluate"],
        "report.timing": ["time_bare_solver"],
        "loads.placement": ["place_sensors"],
        "surrogate.model": ["Model", "load"],
        "surrogate.training": ["fit", "train"],
        "tuning.tuner": ["tune_curves"],
    },
)
