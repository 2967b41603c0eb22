"""Propensity models: the contract, the built-in models and a check for new ones."""

from jaxipw.models import (
    Constant,
    CovariateBalancing,
    Logistic,
    NeuralNetwork,
    Probit,
    PropensityModel,
    Ridge,
    Solution,
    Status,
    check,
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
