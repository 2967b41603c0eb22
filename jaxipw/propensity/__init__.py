"""Propensity models: the contract, the built-in models and a check for new ones."""

from jaxipw.models import (
    Constant,
    CovariateBalancing,
    CrossFit,
    Logistic,
    NeuralNetwork,
    Probit,
    PropensityModel,
    Ridge,
    Solution,
    Status,
    WeightModel,
    check,
)

__all__ = [
    "Constant",
    "CovariateBalancing",
    "CrossFit",
    "Logistic",
    "NeuralNetwork",
    "Probit",
    "PropensityModel",
    "Ridge",
    "Solution",
    "Status",
    "WeightModel",
    "check",
]


def __dir__() -> list[str]:
    return __all__
