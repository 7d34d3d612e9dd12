"""The memory that a Born-Oppenheimer surface will need, as the sum of what its parts state."""

from parmaze.energy.evaluator import Representation
from parmaze.energy.external import EXTERNAL_BYTES_PER_POINT
from parmaze.energy.functional import functional_bytes
from parmaze.fft.layout import largest_block
from parmaze.fft.transform import transform_bytes
from parmaze.ions.ions import ghost_bytes, ions_bytes, sum_bytes
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.model import Model
from parmaze.solvers.predictors.catalogue import predictor_bytes


def surface_bytes(model: Model, mesh: tuple[int, int]) -> float:
    """The memory of a surface on this process mesh, in bytes on the rank that holds the most."""
    potentials, counts = model.pseudopotentials.values(), model.counts.values()
    has_core = any(potential.core is not None for potential in potentials)
    root, precision = model.variable != "density", model.options.precision
    representation = Representation(
        root, model.vacuum, has_core, model.low_memory, model.options.rough_hessian, precision
    )
    functional = functional_bytes(model.terms, representation)
    kept, work = SOLVERS[model.method].bytes_per_point(functional, representation, model.options)
    fields = functional.kept + kept + work + ions_bytes(potentials, model.low_memory, precision)
    fields += predictor_bytes(model.options, len(counts))
    fields += EXTERNAL_BYTES_PER_POINT * (model.external is not None)
    fields += transform_bytes(mesh, model.transpose, model.low_memory) + sum_bytes(
        model.structure_factor, counts, model.shape, mesh
    )
    return fields * largest_block(model.shape, mesh) + ghost_bytes(
        model.structure_factor, sum(counts), model.shape, mesh
    )
