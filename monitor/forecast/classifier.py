"""Learn one patient's risk from that patient's own past."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit
from sklearn.linear_model import LogisticRegression


@dataclass(frozen=True)
class Hazard:
    """A fitted logistic model, as plain numbers."""

    weights: NDArray[np.float64]
    intercept: float

    @classmethod
    def fit(cls, inputs: NDArray, attack: NDArray[np.bool_], penalty: float) -> "Hazard":
        """Fit with a ridge penalty, so that an input with no record gets no weight.

        Inputs are not rescaled: they come in fixed units, which nothing later can change.
        """
        model = LogisticRegression(solver="newton-cholesky", tol=1e-9)
        # scikit-learn 1.10 replaced C by its inverse, alpha.
        strength = {"alpha": penalty} if "alpha" in model.get_params() else {"C": 1 / penalty}
        model.set_params(**strength).fit(inputs, attack)
        return cls(model.coef_[0], float(model.intercept_[0]))

    def probability(self, inputs: NDArray) -> NDArray[np.float64]:
        return expit(inputs @ self.weights + self.intercept)
