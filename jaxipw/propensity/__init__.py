"""Propensity models: the contract, the built-in models and a check for new ones."""

from jaxipw.propensity._check import check
from jaxipw.propensity._fitting import Solution, Status
from jaxipw.propensity._linear import Constant, CovariateBalancing, Logistic, Probit, Ridge
from jaxipw.propensity._model import PropensityModel
from jaxipw.propensity._network import NeuralNetwork

# isort: split
# For the other layers of the package. These are not public, and may change.
from jaxipw.propensity._check import (
    check_shapes as check_shapes,
    check_size as check_size,
    check_total as check_total,
    suspected_fault as suspected_fault,
)
from jaxipw.propensity._equations import Equations as Equations
from jaxipw.propensity._estimands import TILTS as TILTS, balance as balance
from jaxipw.propensity._fitting import solve as solve
from jaxipw.propensity._linear import (
    LinearModel as LinearModel,
    each_subject as each_subject,
    is_built_in_linear as is_built_in_linear,
    is_plain_likelihood as is_plain_likelihood,
    own_probability as own_probability,
    propensities as propensities,
)
from jaxipw.propensity._model import (
    is_built_in as is_built_in,
    minimises_loss as minimises_loss,
    own_arm as own_arm,
    penalties as penalties,
)
from jaxipw.propensity._solvers import (
    Matrix as Matrix,
    Vector as Vector,
    inverse as inverse,
    newton as newton,
)
from jaxipw.propensity._units import (
    Square as Square,
    in_original_units as in_original_units,
    rescaling as rescaling,
)

__all__ = [
    "Constant",
    "CovariateBalancing",
    "Logistic",
    "NeuralNetwork",
    "Probit",
    "PropensityModel",
    "Ridge",
    "Solution",
    "Status",
    "check",
]


def __dir__() -> list[str]:
    return __all__
