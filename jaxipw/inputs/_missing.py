"""The spellings of a missing value, shared by files and frames."""

# Compared after stripping white space. "None" is absent on purpose: it is a common real label.
MISSING_SPELLINGS = frozenset(
    {"", ".", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NaN", "nan", "NAN", "<NA>"}
    | {"NULL", "Null", "null", "\\N"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"}  # a failed formula
)
