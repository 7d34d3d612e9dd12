"""Smooth functions as Chebyshev series on adjoining intervals."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from parmaze.arrays import Array


class Pieces:
    """Interpolates a function that is costly to evaluate. Arguments beyond the edges take the value there."""

    def __init__(self, function: Callable[[Array], Array], edges: Array, degree: int) -> None:
        """`function` may return several values for each argument, along leading axes."""
        self._edges, nodes = edges, chebyshev.chebpts1(degree + 1)
        self._centres, self._halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        values = function(self._centres[:, None] + self._halves[:, None] * nodes)
        self._series = [np.moveaxis(values @ np.linalg.inv(chebyshev.chebvander(nodes, degree)).T, -1, 0)]
        for _ in range(2):
            self._series.append(chebyshev.chebder(self._series[-1]) / self._halves)

    def __call__(self, x: Array, nu: int = 0) -> Array:
        """The function, or its first or second derivative."""
        x = np.clip(x, self._edges[0], self._edges[-1])
        piece = np.searchsorted(self._edges[1:-1], x)
        offset = (x - self._centres[piece]) / self._halves[piece]
        return chebyshev.chebval(offset, self._series[nu][..., piece], tensor=False)
