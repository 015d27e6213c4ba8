import re
import warnings

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import sigp
from sigp.cli import main
from tests.feeders import LIMITS, Case, shared

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """Tests run in parallel, and idle threads spin."""
    import torch

    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def cases():
    loaded = {}

    def case(name):
        if name not in loaded:
            loaded[name] = Case(shared("cases", name), *LIMITS[name])
        return loaded[name]

    return case


@pytest.fixture(scope="session")
def opf():
    """The 13-bus feeder under limits that bind on its synthetic days."""
    return sigp.OPF(sigp.read_feeder("ieee13"), 0.98, 1.02)


@pytest.fixture(scope="session")
def days(opf):
    return [sigp.synthetic_conditions(opf.feeder, seed=seed, step_minutes=12) for seed in (1, 2)]


@pytest.fixture(scope="session")
def model(opf, days):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sigp.SigpWarning)
        return sigp.train(opf, days[0], 20)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed._replace(err=re.sub(r"(?m)^Compiling .*\n", "", printed.err))  # which depends on earlier tests

    return command
