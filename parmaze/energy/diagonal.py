"""The diagonal of the SHAKE matrix J = Σ_P Σ_t†, by FFTs (the paper's Appendix C), per volume squared.

It exists where the Hessian in n has the form

    Σ_λα = D(α) δ_λα + Σ_ij u_i(λ)* A_ij(λ − α) u_j(α)

with real fields A_ij and a few functions u of G. A GGA has u = 1, iG_x, iG_y, iG_z and the fields
Ξ, Φ and Ψ. The sum over λ in J_αα is then a convolution in G, and so a product in real space.

Von Weizsäcker's w K∗(w p), with K ∝ G², equals ½{K, w²} p + [w K∗w − ½ K∗w²] p, which adds u = K.
On a grid, that identity holds up to aliasing, which touches only the G near the grid's edge.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from parmaze.arrays import Array, RadialField, ReciprocalField
from parmaze.energy.functional import Functional
from parmaze.energy.hessian import Hessian
from parmaze.functionals import von_weizsacker
from parmaze.functionals.shapes import Convolution, Term

_KERNEL = 4


def has_exact_diagonal(terms: Sequence[Term]) -> bool:
    convolutions = [term for term in terms if isinstance(term, Convolution)]
    return all(term.powers == (1, 1) or term.name == von_weizsacker.NAME for term in convolutions)


def _fields(functional: Functional, hessian: Hessian) -> dict[tuple[int, int], ReciprocalField]:
    grid = functional.grid
    fields = {(0, 0): grid.to_reciprocal(hessian.pointwise)}
    if 0.5 in hessian.slopes:
        w, kernel = hessian.slopes[0.5], functional.convolutions.kernels[0.5, 0.5]
        fields[0, _KERNEL] = fields[_KERNEL, 0] = grid.to_reciprocal(w * w / 2)
        fields[0, 0] += grid.to_reciprocal(w * grid.to_real(kernel * grid.to_reciprocal(w)))
        fields[0, 0] -= kernel * fields[0, _KERNEL]
    if hessian.curvatures is not None:
        for a in range(3):
            fields[0, a + 1] = fields[a + 1, 0] = grid.to_reciprocal(hessian.curvatures.phi[a])
            for b in range(a + 1):
                fields[a + 1, b + 1] = fields[b + 1, a + 1] = grid.to_reciprocal(hessian.curvatures.psi[a, b])
    return fields


def shake_diagonal(functional: Functional, provisional: Hessian, previous: Hessian) -> RadialField:
    """Re J_αα, from two Hessians in double precision. Its value at G = 0 has no meaning."""
    grid, kernels = functional.grid, functional.convolutions.kernels
    u: list[Array] = [np.ones(1), *(1j * grid.wave_component(a) for a in range(3))]
    u.append(kernels.get((0.5, 0.5), np.zeros(1)))
    left, right = _fields(functional, provisional), _fields(functional, previous)

    direct = kernels[1.0, 1.0]
    diagonal = direct * direct
    for fields in (left, right):
        means = grid.team.sum(*(field[0, 0, 0].real * grid.holds_origin for field in fields.values()))
        for (i, j), mean in zip(fields, means, strict=True):
            diagonal += direct * mean * (u[i].conj() * u[j]).real

    moving = np.ones(grid.reciprocal_shape, complex)
    grid.set_origin(moving, 0)
    if functional.empty_nyquist:
        grid.clear_nyquist(moving)
    pairs = list(product(sorted({i for i, _ in left}), repeat=2))
    weights = {(i, k): grid.to_real(moving * u[i] * u[k].conj()) for i, k in pairs}
    for j, m in pairs:
        total = grid.new_real()
        for i, k in pairs:
            if (i, j) in left and (k, m) in right:
                total += weights[i, k] * grid.to_real(left[i, j] * right[k, m].conj())
        diagonal += (u[j].conj() * u[m] * grid.to_reciprocal(total)).real
    return diagonal


def analytic_diagonal(q: Array, n: float) -> Array:
    """The paper's approximation, from von Weizsäcker's and Hartree's terms in the uniform gas."""
    square = np.where(q > 0, q * q, 1.0)
    return (square / (4 * n)) ** 2 + (4 * np.pi / square) ** 2
