"""Large-sample variances of any estimator in any scenario, and weights learned by minimising them.

The names below are public; the modules behind them are not.
"""

from jaxncc.theory.curves import Efficiency, efficiency
from jaxncc.theory.functions import bounded_influence, identity, optimal_weight, time_weighted
from jaxncc.theory.learning import Learned, learn
from jaxncc.theory.limits import Limit, limit

__all__ = [
    "Efficiency",
    "Learned",
    "Limit",
    "bounded_influence",
    "efficiency",
    "identity",
    "learn",
    "limit",
    "optimal_weight",
    "time_weighted",
]
