"""Counterfactual cumulative incidence under competing risks, by inverse probability weighting."""

from jaxipw._errors import EstimationError, InputError, JaxipwWarning

__version__ = "0.1.0"
__all__ = ["EstimationError", "InputError", "JaxipwWarning"]
