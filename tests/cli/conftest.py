"""Commands run in this process, on one small data set, so that few programs are compiled."""

import io
import shlex
from typing import NamedTuple

import pandas as pd
import pytest

import jaxipw
from jaxipw.cli._app import run_command

EXACT = ("estimate", "se", "lower", "upper")  # pandas 2 misreads the last digit
COLUMNS = "--time time --event event --treatment hormon"
MODEL = f"{COLUMNS} --censored censored --covariates 'age + nodes'"


class FitStatus(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        exact = dict.fromkeys(EXACT, lambda cell: float(cell or "nan"))
        return pd.read_csv(io.StringIO(self.out), converters=exact)

    @property
    def error(self):
        """The one message of a command that was refused."""
        assert (self.status, self.out) == (2, "")
        (message,) = self.err.splitlines()
        assert message.startswith("Error: ")
        return message


@pytest.fixture(scope="session")
def data():
    return jaxipw.datasets.rotterdam()[::10].reset_index(drop=True)


@pytest.fixture(scope="session")
def fitted(data):
    columns = {"time": "time", "event": "event", "treatment": "hormon"}
    return jaxipw.fit(data, **columns, censored="censored", covariates="age + nodes")


@pytest.fixture(scope="session")
def stays(data):
    """An illness-death model, in which those with a recurrence are followed for as long again."""
    years = data["time"] / 365
    following = data["event"].map({"recurrence": "ill", "death": "dead", "censored": "none"})
    first = pd.DataFrame({"id": data.index, "arm": data["hormon"], "age": data["age"]})
    first = first.assign(start=0.0, stop=years, state="well", next=following)
    second = first[following == "ill"].assign(start=years, stop=2 * years, state="ill", next="dead")
    return pd.concat([first, second], ignore_index=True)


@pytest.fixture(scope="session")
def visits():
    return jaxipw.datasets.visits().query("patient < 250 and start < 15")


@pytest.fixture
def command(data, stays, visits, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds rotterdam.csv, stays.csv and visits.csv."""
    monkeypatch.chdir(tmp_path)
    data.to_csv("rotterdam.csv", index=False)
    stays.to_csv("stays.csv", index=False)
    visits.to_csv("visits.csv", index=False)

    def invoke(line):
        status = run_command(shlex.split(line))
        return FitStatus(status, *capsys.readouterr())

    return invoke


@pytest.fixture
def fit(command):
    return lambda flags="", file="rotterdam.csv": command(f"fit {file} {MODEL} {flags}")


@pytest.fixture
def keywords(command, monkeypatch):
    """Runs a command as far as its call to a function of the library, and gives the keywords."""

    def invoke(function, line):
        seen = {}

        def spy(*_, **given):
            seen.update(given)
            raise jaxipw.InputError("reached")

        monkeypatch.setattr(jaxipw, function, spy)
        assert command(line).error == "Error: reached"
        return seen

    return invoke
