"""The library's messages, reworded to name flags where they name Python keywords."""

import re

_KEYWORDS = (
    "id|start|stop|state|time|event|treatment|covariates|censored|reference|propensity|estimand"
    "|method|truncate|cluster|entry|censoring|outcome|missing|clock|times|variance|level|transform"
    "|seed|scale|horizon|of|penalty|hidden|n|replicates|design|procedures|bootstrap|checkpoint"
    "|memory|devices|encoding|delimiter|decimal|thousands|sheet"
)
# These cannot be ordinary words, so they are replaced wherever they stand.
_COMPOUNDS = (
    "known_propensity|known_weights|sampling_weights|weight_decay|skip_rows|na_values|chunk_size"
)
_ANY = f"{_KEYWORDS}|{_COMPOUNDS}"
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""

_PHRASES = {
    "propensity=jaxipw.propensity.Ridge()": "--propensity ridge",
    'weights="bayesian"': "--bootstrap-weights bayesian",
    'test(of="hazard")': "--test hazard",
    'test(of="cif")': "--test cif",
    "separable_effects": "--separable-effects",
    "plot_overlap()": "the overlap figure of --out",
    "Set censored to": "Set --censored to",
    "or to None if nobody is": "or give --nobody-censored",
    "set missing to 'drop'": "give --missing drop",
    "set skip_rows to": "give --skip-rows",
    "Leave out transform": "Leave out --transform",
    ", as pandas.cut does": "",
}
# The first rule that matches at a place applies. Group 1 is the keyword and group 2 its value.
_RULES = {
    rf"\b({_ANY})=\[?({_QUOTED}|[\d.e]*\d)\]?(?=\W|$)": "{flag} {value}",
    rf"\b({_ANY})=(?: to fit)?": "{flag}",
    r"\bthe (delimiter) or skip_rows option": "{flag} or --skip-rows",
    rf"\bthe ({_ANY}) option": "{flag}",
    rf"(?:^|(?<=[:,] ))({_ANY})(?= must | would | takes | holds |: )": "{flag}",
    rf"(?<![\w/\\.-])({_COMPOUNDS})(?![\w/\\-]|\.\w)": "{flag}",
}
_VERBATIM = re.compile(rf"(?<!\w)(?:{_QUOTED}|[A-Z]\w+\([^()]*\))")


def in_flags(message: str) -> str:
    """The user's own text, which stands in quotes, and the names of models are left alone."""
    parts, place = [], 0
    while place < len(message):
        text, place = _reworded_at(message, place)
        parts.append(text)
    return "".join(parts)


def _reworded_at(message: str, place: int) -> tuple[str, int]:
    for phrase, replacement in _PHRASES.items():
        if message.startswith(phrase, place):
            return replacement, place + len(phrase)
    for pattern, template in _RULES.items():
        if found := re.compile(pattern).match(message, place):
            value = re.sub(r"""^["']([\w.-]+)["']$""", r"\1", found.groups("")[-1])
            return template.format(flag=f"--{found[1]}".replace("_", "-"), value=value), found.end()
    if kept := _VERBATIM.match(message, place):
        return kept[0], kept.end()
    return message[place], place + 1
