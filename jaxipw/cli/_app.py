"""The commands, and the exit status and message for each way that they can end."""

import signal
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Annotated

import typer

import jaxipw
from jaxipw.cli._demo import demo
from jaxipw.cli._fit import fit, fit_multistate, fit_strategies
from jaxipw.cli._flags import StrictCommand, with_groups
from jaxipw.cli._gpu import check_gpu
from jaxipw.cli._simulate import simulate
from jaxipw.cli._terminal import in_flags, plain_warnings, print_out, say

_FAILED, _BAD_INPUT = 1, 2

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (fit, fit_multistate, fit_strategies, simulate, demo, check_gpu):
    app.command(cls=StrictCommand)(with_groups(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print_out(f"jaxipw {jaxipw.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Counterfactual cumulative incidence under competing risks, by propensity weighting."""


def run_command(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        with plain_warnings():
            return app(list(arguments) or ["--help"], "jaxipw", standalone_mode=False) or 0
    except (jaxipw.InputError, jaxipw.EstimationError) as error:
        return _fail(in_flags(str(error)), _BAD_INPUT)
    except typer.TyperException as error:
        return _fail(error.format_message(), _BAD_INPUT)
    except (BrokenExecutor, OSError) as error:
        return _fail(str(error), _FAILED)
    except MemoryError:
        return _fail("Out of memory. Ask for fewer --times, or use fewer covariates.", _FAILED)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _fail(message: str, status: int) -> int:
    say(f"Error: {message}")
    return status
