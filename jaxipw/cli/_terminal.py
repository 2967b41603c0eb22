"""Results to standard output and messages to standard error, in the words of the command line.

Messages name flags in place of Python keywords, and hold nothing that a terminal obeys.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import typer

from jaxipw._util.errors import JaxipwWarning

# Control characters, and the marks that reverse the direction of the text after them.
_UNSAFE = r"\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069"
_IN_LINE, _IN_LINES = re.compile(rf"[\n{_UNSAFE}]"), re.compile(f"[{_UNSAFE}]")
_CLOSED_PIPE = 141  # what a shell reports for a program that SIGPIPE ended

_KEYWORDS = (
    "id|start|stop|state|time|event|treatment|covariates|censored|reference|propensity|estimand"
    "|method|truncate|cluster|entry|censoring|outcome|missing|clock|times|variance|level|transform"
    "|seed|scale|horizon|of|penalty|hidden|n|replicates|design|procedures|bootstrap|checkpoint"
    "|memory|devices|encoding|delimiter|decimal|thousands|sheet|by|colors|percent|xlim|ylim|xticks"
    "|figsize|panels|ties|band|trim|target|every|before|eligible"
)
# These cannot be ordinary words, so they are replaced wherever they stand.
_COMPOUNDS = (
    "known_propensity|known_weights|sampling_weights|weight_decay|skip_rows|na_values|chunk_size"
    "|text_columns|max_weight"
)
_ANY = f"{_KEYWORDS}|{_COMPOUNDS}"
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_PHRASES = {
    "propensity=jaxipw.propensity.Ridge()": "--propensity ridge",
    'weights="bayesian"': "--bootstrap-weights bayesian",
    'test(of="hazard")': "--test hazard",
    'test(of="cif")': "--test cif",
    "separable_effects is": "--separable-effects is",
    "percent=True": "--percent",
    "Set censored to": "Set --censored to",
    "or to None if nobody is": "or give --nobody-censored",
    "set missing to 'drop'": "give --missing drop",
    "set skip_rows to": "give --skip-rows",
    "Leave out transform": "Leave out --transform",
    ", as pandas.cut does": "",
    "give it the category dtype, or wrap it in C() in a formula": "name it in --text-columns",
    "make it text or categorical": "name it in --text-columns",
    "give a column of codes the category dtype": "name a column of codes in --text-columns",
    "Read them as text": "Name the column in --text-columns",
    "Write it as text, exactly": "Write it exactly",
    "as text and exactly": "exactly",
    ", or make the column an ordered categorical": "",
    "make it a missing value": "give it to --na-values",
    "or with a missing value": "or give it to --na-values",
    ", as in data['end'] - data['start']": ", in a new column of the file",
    " Try jaxipw.propensity.check(model), and other starting values.": "",
    "The sheet option": "--sheet",
    "use fit_strategies": "use jaxipw fit-strategies",
    "Give truth=": "Give --truth",
    ", as in [1, 5, 10]": ", as in 1,5,10",
    ", as in [0, 5, 10]": ", as in 0,5,10",
    ", as in (0, 10)": ", as in 0,10",
    "For 2 GB, pass memory=2e9": "For 2 GB, give --memory 2e9",
    ", or JAX devices such as jax.devices()[:2]": "",
}
# The first rule that matches at a place applies. Group 1 is the keyword and group 2 its value.
_RULES = {
    rf"(data)\[(?:{_QUOTED})\]\.dt\.year, ": "",
    rf"({_ANY})=({_QUOTED}|[\d.e]*\d)(?!\w)": "{flag} {value}",
    rf"({_ANY})=(?: to fit)?": "{flag}",
    r"the (delimiter) or skip_rows option": "{flag} or --skip-rows",
    rf"the ({_ANY}) option": "{flag}",
    rf"(?:^|(?<=[:,] ))({_ANY})(?= must | would | takes | holds |: )": "{flag}",
    rf"({_COMPOUNDS})(?![\w/\\-]|\.\w)": "{flag}",
}
_VERBATIM = rf"(?<!\w)(?:b?(?:{_QUOTED})|[A-Z]\w+\([^()]*\))"  # a literal, or a model's repr
# Only the start of a word can be a keyword: in the path runs/n=500, n is none.
_TOKEN = rf"{_VERBATIM}|(?<![^\s(])(?:{'|'.join(_RULES)})"


def printable(text: str, *, lines: bool = False) -> str:
    """The text with control characters spelt out, and line ends too unless it has `lines`."""
    return (_IN_LINES if lines else _IN_LINE).sub(lambda found: ascii(found[0])[1:-1], text)


def print_out(text: str) -> None:
    try:
        print(printable(text, lines=True), flush=True)
    except BrokenPipeError:
        raise typer.Exit(_CLOSED_PIPE) from None


def say(message: str) -> None:
    if sys.stderr is not None:  # `print` would take None to mean standard output
        with suppress(OSError):
            print(printable(message.replace("\n", " ")), file=sys.stderr, flush=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Say each warning once, without the file and line that it came from."""
    said: set[str] = set()

    def report(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = in_flags(str(message)) if issubclass(category, JaxipwWarning) else str(message)
        if text not in said:
            said.add(text)
            say(f"Warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxipwWarning)
        warnings.showwarning = report
        yield


def in_flags(message: str) -> str:
    """One of the library's messages, reworded to name flags where it names Python keywords.

    This relies on one habit of those messages: the user's own text stands in them as a Python
    string literal. Each literal is passed over whole, so no column name or label is ever reworded.
    """
    return re.sub("|".join([*map(re.escape, _PHRASES), _TOKEN]), _reworded, message)


def _reworded(token: re.Match[str]) -> str:
    if token[0] in _PHRASES:
        return _PHRASES[token[0]]
    for pattern, template in _RULES.items():
        if found := re.compile(pattern).match(token.string, token.start()):
            value = re.sub(r"""^["']([\w.-]+)["']$""", r"\1", found.groups("")[-1])
            return template.format(flag=f"--{found[1]}".replace("_", "-"), value=value)
    return token[0]
