"""What the sigp that is imported offers and answers, as plain data. This file runs on every release."""

import contextlib
import inspect
import io
import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from typer.main import get_command

import sigp
import sigp.gp
from sigp.cli import app, main

RECORDS = Path(__file__).parents[1] / "data" / "releases"
# Of these, only the presence is promised: wording, timings, bounds, spreads and rounding errors.
_FREE_COLUMNS = re.compile(r"note|gap_kw|.*_std_.*|finite_differences|cvxpylayers|paper")
_FIXED_METRICS = re.compile(r"(infeasible_)?instants|solar_kwh|strategies\.(exact|controller|no_control)\.\w+_kwh")


def flags():
    """By command, its number of required arguments, and its options."""
    return {
        name: [sum(it.required for it in command.params), [flag for it in command.params for flag in _spellings(it)]]
        for name, command in get_command(app).commands.items()
    }


def _spellings(parameter):
    return [it for it in (*parameter.opts, *parameter.secondary_opts) if it.startswith("-")]


def names(is_documented=lambda owner, member: True):
    """The parameters of every public name, and of the documented members of classes."""
    found = {}
    for package in (sigp, sigp.gp):
        for name in package.__all__:
            found[f"{package.__name__}.{name}"] = _parameters(owner := getattr(package, name))
            ours = [it for it in getattr(owner, "__mro__", ()) if it.__module__.startswith("sigp")]
            for member in sorted({key for it in ours for key in (*vars(it), *inspect.get_annotations(it))}):
                if not member.startswith("_") and is_documented(owner, member):
                    found[f"{package.__name__}.{name}.{member}"] = _parameters(getattr(owner, member, None))
    return found


def _parameters(function):
    """As "a b= * c=": those after the star take a keyword only, and those with "=" have a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    positional, keywords = (
        [it.name + "=" * (it.default is not it.empty) for it in parameters if it.kind is kind]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    )
    return " ".join([*positional, "*", *keywords])


def start():
    """Put the inputs into the current folder. Returns a function from a line of a program to its results, by name."""
    shutil.copytree(RECORDS / "inputs", ".", dirs_exist_ok=True)
    variables = {"sigp": sigp, "np": np, "pd": pd, "torch": torch}

    def run(line):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            if line.startswith("sigp "):
                return _command(line.split()[1:])
            exec(line, variables)
        assigned = re.match(r"(\w+) = ", line.split("; ")[-1])
        return _plain(assigned[1], variables[assigned[1]]) if assigned else {}

    return run


def _command(arguments):
    if (out := Path(arguments[-1])).is_file():
        out.unlink()
    try:
        main(arguments)
    except SystemExit as stop:
        results = {"exit": stop.code, "written": out.exists()}
    if out.is_dir():
        metrics = pd.json_normalize(json.loads((out / "metrics.json").read_text())).iloc[0].to_dict()
        results |= {name: _rounded(it) if _FIXED_METRICS.fullmatch(name) else None for name, it in metrics.items()}
        results |= {it.name: True for it in sorted(out.iterdir())}
    elif out.suffix == ".csv" and out.exists():
        results |= _plain("", pd.read_csv(out))
    return results


def _plain(name, value):
    """None stands for anything, and so for all but the status of an infeasible instant."""
    if isinstance(value, pd.DataFrame):
        free = (value.status == "infeasible").tolist() if "status" in value else [False] * len(value)
        return {
            column: None
            if _FREE_COLUMNS.fullmatch(column)
            else [
                None if masked and column not in ("time", "status") else it
                for it, masked in zip(_rounded(value[column].tolist()), free, strict=True)
            ]
            for column in value
        }
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        return {name: _rounded(value.tolist())}
    return {name: _rounded(value)} if isinstance(value, str | int | float | list | tuple) else {}


def _rounded(value):
    if isinstance(value, list | tuple):
        return [_rounded(it) for it in value]
    if not isinstance(value, float):
        return value
    return float(f"{value:.7g}") if np.isfinite(value) else str(value)
