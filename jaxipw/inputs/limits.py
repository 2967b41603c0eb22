"""Sizes past which input is refused, before anything large is allocated."""

MAX_ARMS = 50
MAX_CAUSES = 50
MAX_STATES = 50
MAX_LEVELS = 1_000  # of one categorical covariate
MAX_FEATURES = 2_000  # columns of one design matrix
MAX_DESIGN_CELLS = 1_000_000_000  # subjects times features: 8 GB
MAX_INFLUENCE_CELLS = 250_000_000  # subjects times requested estimates: 2 GB
