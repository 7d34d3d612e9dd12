"""The slab transform a plane at a time, which needs no array for its transpose.

A plane's spectrum is contiguous along the second axis, and so is its place in the reciprocal field. So it travels
unpacked, while the next plane is transformed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py_fft.pencil import Pencil

from parmaze.arrays import Array, RealField, ReciprocalField
from parmaze.grid.transform import Transform
from parmaze.grid.workspace import ALIGNMENT, complex_type, zeros


class StreamedTransform(Transform):
    def _connect(self, before: Pencil, after: Pencil) -> None:
        self._comm, self._plane_shape = before.subcomm[0], (1, *before.subshape[1:])
        x = np.array(self._comm.allgather((before.substart[0], before.subshape[0])))
        y = np.array(self._comm.allgather((after.substart[1], after.subshape[1]))) * after.subshape[2]
        self._own, self._row = before.subshape[0], after.subshape[1] * after.subshape[2]
        # For each plane: the counts and offsets in its spectrum, and those in the reciprocal field.
        self._turns = [
            (
                (y[:, 1] * (turn < self._own), y[:, 0]),
                (self._row * (turn < x[:, 1]), self._row * (x[:, 0] + turn) * (turn < x[:, 1])),
            )
            for turn in range(x[:, 1].max())
        ]
        self._planes: dict[Any, list[Array]] = {
            p: [zeros(self._plane_shape, complex_type(p)) for _ in range(2)] for p in (np.float32, np.float64)
        }

    def _samples(self, precision: type) -> tuple[RealField, list[Array]]:
        real = zeros((1, *self.real_pencil.subshape[1:]), precision)
        return real, [self._planes[precision][0], self.workspace.reciprocal(precision)]

    def _timed(self, action: Callable[..., Any], *arguments: Any) -> Any:
        with self._clock.part("transposes"):
            return action(*arguments)

    def _finish(self, real: RealField) -> None:
        self._clock.counts["transposes"] += len(self._turns)
        self._clock.counts["bytes_sent"] += (
            2 * real.itemsize * self._own * (self._planes[np.float32][0].size - self._row)
        )
        self.count(single=real.itemsize == 4)

    def forward(self, real: RealField, out: ReciprocalField) -> None:
        (first, _), (second, _) = self._plans[real.dtype.type]
        planes, request = self._planes[real.dtype.type], MPI.REQUEST_NULL
        for turn, (near, far) in enumerate(self._turns):
            if turn < self._own:
                self.run(first, real[turn : turn + 1], planes[turn % 2])
            self._timed(request.Wait)
            request = self._timed(self._comm.Ialltoallv, [planes[turn % 2], near], [out, far])
        self._timed(request.Wait)
        self.run(second, out, out)
        self._finish(real)

    def backward(self, spent: ReciprocalField, out: RealField) -> None:
        (_, first), (_, second) = self._plans[out.dtype.type]
        planes, aligned = self._planes[out.dtype.type], out[0].nbytes % ALIGNMENT == 0
        self.run(second, spent, spent)

        def ask(turn: int) -> MPI.Request:
            near, far = self._turns[turn]
            return self._timed(self._comm.Ialltoallv, [spent, far], [planes[turn % 2], near])

        request = ask(0)
        for turn in range(len(self._turns)):
            self._timed(request.Wait)
            request = ask(turn + 1) if turn + 1 < len(self._turns) else MPI.REQUEST_NULL
            if turn < self._own:
                self.run(first, planes[turn % 2], out[turn : turn + 1] if aligned else first.output_array)
                if not aligned:
                    out[turn] = first.output_array[0]
        self._finish(out)
