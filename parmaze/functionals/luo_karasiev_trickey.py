"""The Pauli term of LKT (Luo, Karasiev and Trickey, Phys. Rev. B 98, 041111 (2018)).

    E = C_TF ∫ n^(5/3)/cosh(as)

It is the kinetic energy beyond von Weizsäcker's. The paper has a = 1.3.
"""

from functools import lru_cache

import numpy as np

from parmaze.functionals.enhancement import pauli_term
from parmaze.functionals.kinetic import KineticFunctional
from parmaze.functionals.term_types import Term
from parmaze.numerics.arrays import Array
from parmaze.values.types import Number, Parameter

A = Parameter("lkt_a", Number(most=100), "The a of cosh(as)", 1.3)


def _sech_of_root(z: Array) -> tuple[Array, Array, Array]:
    """1/cosh(√z), which is smooth in z, and its first two derivatives."""
    small = z < 1e-4
    y = np.sqrt(np.where(small, 1.0, z))
    sech, tanh = 1 / np.cosh(np.minimum(y, 300)), np.tanh(y)
    return (
        np.where(small, 1 - z / 2 + 5 / 24 * z * z - 61 / 720 * z * z * z, sech),
        np.where(small, -1 / 2 + 5 / 12 * z - 61 / 240 * z * z, -sech * tanh / (2 * y)),
        np.where(small, 5 / 12 - 61 / 120 * z, sech * (2 * tanh * tanh - 1 + tanh / y) / (4 * y * y)),
    )


@lru_cache(maxsize=8)
def _term(a: float, temperature: float) -> Term:
    return pauli_term(lambda p: (a * a * p).through(*_sech_of_root(a * a * p.value)), temperature)


LKT = KineticFunctional(lambda given: [_term(given[A], given.temperature)], (A,), hot=True)
