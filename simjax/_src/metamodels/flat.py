"""A fitted metamodel in flat coordinates, for the searches and pictures that are built on one."""

from typing import Any

import numpy as np


class FlatFit:
    """A view of a `Surface` whose points are rows of an array."""

    def __init__(self, surface: Any) -> None:
        self.surface = surface
        self.layout, self.points = surface.data._layout, surface.data._points
        self.centre, self.reach = surface._centre, surface._reach  # of the points' box

    def least(self, low: np.ndarray, high: np.ndarray, probes: int) -> np.ndarray:
        """The lowest point in a box, sought from the data's points and from so many others."""
        return self.surface._least(1, low, high, probes)

    def figures(self, points: np.ndarray) -> np.ndarray:
        """A prediction and its standard error for each point."""
        return self.surface._figures(points)

    @property
    def spare_points(self) -> int:
        """Of a polynomial: its points, less its coefficients."""
        return len(self.surface._cube) - len(self.surface._weights)

    @property
    def log_constants(self) -> np.ndarray:
        """Of kriging: those that it has fitted."""
        return self.surface._logs

    def noise_variances(self) -> np.ndarray:
        """Of kriging: that of each point's mean."""
        return self.surface._noise_variances()

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """Of kriging: that of its predictions at the points."""
        return self.surface._joint(points)
