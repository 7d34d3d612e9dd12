import pytest
from mpi4py import MPI

# One rank has no split. Three ranks try both kinds, unevenly, and only four have pencils in two directions.
_LEFT_OUT = {1: "pencil", 2: "pencil", 4: "slab"}


@pytest.fixture(autouse=True)
def _one_kind_of_split(request):
    parameters = getattr(request.node, "callspec", None)
    if parameters and parameters.params.get("decomposition", "") == _LEFT_OUT.get(MPI.COMM_WORLD.size):
        pytest.skip("another number of ranks has this split")
