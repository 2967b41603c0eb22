"""Propensity models: the contract, the built-in models and a check for new ones."""

from jaxipw.propensity._check import check
from jaxipw.propensity._fitting import Solution, Status
from jaxipw.propensity._linear import Constant, CovariateBalancing, Logistic, Probit, Ridge
from jaxipw.propensity._model import PropensityModel
from jaxipw.propensity._network import NeuralNetwork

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
