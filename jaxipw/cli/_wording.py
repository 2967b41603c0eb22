"""The library's messages, reworded to name flags where they name Python keywords.

This relies on one habit of those messages: the user's own text stands in them as a Python string
literal. Each literal is passed over whole, so no column name or label is ever reworded.
"""

import re

_KEYWORDS = (
    "id|start|stop|state|time|event|treatment|covariates|censored|reference|propensity|estimand"
    "|method|truncate|cluster|entry|censoring|outcome|missing|clock|times|variance|level|transform"
    "|seed|scale|horizon|of|penalty|hidden|n|replicates|design|procedures|bootstrap|checkpoint"
    "|memory|devices|encoding|delimiter|decimal|thousands|sheet|by|colors|percent|xlim|ylim|xticks"
    "|figsize|panels|ties|band"
)
# These cannot be ordinary words, so they are replaced wherever they stand.
_COMPOUNDS = (
    "known_propensity|known_weights|sampling_weights|weight_decay|skip_rows|na_values|chunk_size"
    "|text_columns"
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


def in_flags(message: str) -> str:
    return re.sub("|".join([*map(re.escape, _PHRASES), _TOKEN]), _reworded, message)


def _reworded(token: re.Match[str]) -> str:
    if token[0] in _PHRASES:
        return _PHRASES[token[0]]
    for pattern, template in _RULES.items():
        if found := re.compile(pattern).match(token.string, token.start()):
            value = re.sub(r"""^["']([\w.-]+)["']$""", r"\1", found.groups("")[-1])
            return template.format(flag=f"--{found[1]}".replace("_", "-"), value=value)
    return token[0]
