"""Network layers whose outputs meet a structure. Pickles name this module, so all that it imports must stay."""

from .heads import CorrelationHead, CovarianceHead
from .multivariate import MultivariateHead
from .parametrization import CorrCholeskyParametrization
from .parametrization import _refuse_foreign_state as _refuse_foreign_state

__all__ = ["CorrCholeskyParametrization", "CorrelationHead", "CovarianceHead", "MultivariateHead"]
