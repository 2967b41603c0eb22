"""The fitted models, which meet one contract, and the solver that they share."""

from jaxipw.models._check import (
    check,
    check_shapes,
    check_size,
    check_total,
    check_totals,
    suspected_fault,
)
from jaxipw.models._contract import Model, Solution, Status, differentiable_root, following
from jaxipw.models._cox import CoxModel, Hazard
from jaxipw.models._cross_fit import CrossFit, cross_fitted_scores, title_of_learner
from jaxipw.models._entropy import EntropyBalancing
from jaxipw.models._linear import (
    Constant,
    CovariateBalancing,
    Linear,
    Logistic,
    Probit,
    Ridge,
    is_built_in_linear,
    is_convex,
    is_plain_likelihood,
    traceable_between,
)
from jaxipw.models._network import NeuralNetwork
from jaxipw.models._propensity import (
    BY_ARM,
    IN_TARGET,
    NAMED,
    TARGET,
    TILTS,
    PropensityModel,
    TreatmentModel,
    WeightModel,
    balances_for,
    is_built_in,
    minimises_loss,
    penalties,
    title_of,
)
from jaxipw.models._solvers import Matrix, Vector, inverse, newton
from jaxipw.models._treatment import Equations, Square, Treatment, in_original_units, rescaling
from jaxipw.models._weights import RunningWeights, Weights, joined
