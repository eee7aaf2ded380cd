"""The design criteria. Each is the log of a variance, so that differences are log efficiencies."""

import dataclasses
from typing import Literal

import numpy as np

Criterion = Literal["D", "A", "E", "c"]
# This lets the search compare, and so leave, designs that do not yet determine everything.
_RIDGE = 1e-11


@dataclasses.dataclass(frozen=True)
class DesignLoss:
    """A criterion for each parameter draw, from the information in whitened coordinates.

    In those a typical design's information is near the identity, so it can be formed and inverted
    although the parameters' own is ill-conditioned.
    """

    criterion: Criterion
    whitening: np.ndarray
    """By draw: whiteningᵀ whitening is the covariance of the typical design."""
    targets: np.ndarray
    """By draw, the gradients of the quantities whose covariance counts."""

    def information(self, root: np.ndarray) -> np.ndarray:
        """From rows by (draw, design, row, parameter) to matrices by (draw, design)."""
        whitened = root @ self.whitening.mT[:, None]
        return whitened.mT @ whitened

    def by_draw(self, information: np.ndarray) -> np.ndarray:
        """The loss by draw and design."""
        size = information.shape[-1]
        ridged = information + _RIDGE * np.eye(size)
        targets = self.targets @ self.whitening.mT
        if self.criterion == "D":
            units = 2 * np.linalg.slogdet(targets)[1]
            return (units[:, None] - np.linalg.slogdet(ridged)[1]) / size
        covariance = targets[:, None] @ np.linalg.solve(ridged, targets.mT[:, None])
        if self.criterion == "E":
            return np.log(np.abs(np.linalg.eigvalsh(covariance)).max(axis=-1))
        # "c" is "A" with a single target.
        return np.log(np.abs(np.trace(covariance, axis1=-2, axis2=-1)))

    def __call__(self, information: np.ndarray) -> np.ndarray:
        """The mean over the draws, for each design."""
        return self.by_draw(information).mean(axis=0)
