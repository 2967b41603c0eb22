"""The manual's page on the command line is true."""

import re
from pathlib import Path

import pytest
from typer.main import get_command

from jaxipw.cli._app import app

PAGE = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
EXAMPLES = re.findall(r"^```sh\njaxipw (.*?)\n```", PAGE.replace("\\\n", ""), re.M | re.S)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.split()[0])
def test_an_example_runs(command, example):
    status, out, err = command(example)
    assert status == 0, err
    assert "time" in out


def test_the_page_names_every_flag_and_no_other():
    options = [each for command in get_command(app).commands.values() for each in command.params]
    flags = {flag for each in options for flag in (*each.opts, *each.secondary_opts)}
    expected = {flag for flag in flags if flag.startswith("--")} | {"--help", "--version"}
    assert set(re.findall(r"--[a-z][a-z-]*", PAGE)) == expected
