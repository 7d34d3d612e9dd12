"""The distributed real-to-complex FFT, built from mpi4py-fft's pencils.

Its layouts are those of `mpi4py_fft.PFFT`. Unlike that, it runs on the caller's arrays in either precision, and does
not normalise. `serial.py` has the FFTs of one rank, and `transposes.py` the messages between them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py_fft.pencil import Pencil, Subcomm

from parmaze.fft import grouped
from parmaze.fft.in_window import StageInWindow
from parmaze.fft.layout import largest_block
from parmaze.fft.serial import PlanPair, SerialPlan, plan_pair
from parmaze.fft.transposes import PackedTranspose, SharedTranspose, Transpose, choose_transpose, transpose_bytes
from parmaze.fft.vector_plan import VectorPlan
from parmaze.fft.workspace import Workspace, complex_type
from parmaze.numerics.arrays import Array, RealField, ReciprocalField, Shape
from parmaze.parallel.communicator import Communicator


def is_pipelined(mesh: tuple[int, int], transpose: str, low_memory: bool) -> bool:
    """Whether the transform is that of `pipelined.py`, which only slabs can have."""
    return mesh[0] > 1 == mesh[1] and (transpose == "streamed" or (transpose == "auto" and low_memory))


def transform_bytes(mesh: tuple[int, int], transpose: str, low_memory: bool) -> float:
    """The memory of the transposes, in bytes per grid point."""
    transposes = 0 if mesh == (1, 1) or is_pipelined(mesh, transpose, low_memory) else 1 if mesh[1] == 1 else 2
    return transposes * transpose_bytes(max(mesh))


class Transform:
    """A three-dimensional FFT in stages.

    Stage 0 is real to complex, along the axes that no rank divides. Each transpose makes one more axis whole, and is
    followed by an in-place stage along it. So one rank has one stage, slabs have two, and pencils three.
    """

    def __init__(self, comm: Communicator, shape: Shape, mesh: tuple[int, int], transpose: str, planning: str) -> None:
        self._clock, self._transpose_name, self.planning = comm.clock, transpose, planning
        self._to_close: list[Callable[[], None]] = []
        # A duplicate would inherit a Cartesian topology, which Subcomm refuses to lay out anew.
        plain = comm.mpi.Split(0, comm.rank)
        self._subcomm = Subcomm(plain, [*mesh, 1], reorder=False)
        plain.Free()
        self.real_pencil = Pencil(self._subcomm, shape, 2)
        first_axes = (2,) if mesh[1] > 1 else (1, 2) if mesh[0] > 1 else (0, 1, 2)
        pencil = Pencil(self._subcomm, (*shape[:2], shape[2] // 2 + 1), first_axes[0] or 2)
        self._axes: list[tuple[int, ...]] = [first_axes]
        self.transposes: list[Transpose] = []
        for axis in reversed(range(first_axes[0])):
            before, pencil = pencil, pencil.pencil(axis)
            self._connect(before, pencil)
            self._axes.append((axis,))
        self.reciprocal_pencil = pencil
        self.workspace = Workspace(self.real_pencil.subshape, pencil.subshape)
        self._plans: dict[Any, list[PlanPair]] = {}
        for precision in (np.float32, np.float64):
            with self.workspace:
                real, stages = self._samples(precision)
                steps = zip([real, *stages[1:]], stages, self._axes, strict=True)
                self._plans[precision] = [plan_pair(*step, planning) for step in steps]
        packed = any(isinstance(one, PackedTranspose) and one.comm.size > 1 for one in self.transposes)
        small = largest_block(shape, mesh) <= grouped.MOST_POINTS
        self._group = grouped.FieldGroup(self.transposes) if any(comm.gather(packed)) and small else None
        self._in_window = self._stage_in_window(comm)

    def _stage_in_window(self, comm: Communicator) -> StageInWindow | None:
        """Slabs in one window need no transpose, if every rank has vector plans for the first axis. Collective."""
        if len(self.transposes) != 1 or not isinstance(transpose := self.transposes[0], SharedTranspose):
            return None
        last_plans = [pairs[1].forward for pairs in self._plans.values()]
        if not all(comm.gather(all(isinstance(plan, VectorPlan) for plan in last_plans))):
            return None
        return StageInWindow(transpose, [plan.output_array for plan in last_plans])

    def _connect(self, before: Pencil, after: Pencil) -> None:
        self.transposes.append(self.new_transpose(before, after))

    def new_transpose(self, before: Pencil, after: Pencil) -> Transpose:
        """A transpose of the user's kind, which is closed with this transform. Collective."""
        transpose = choose_transpose(before, after, self._transpose_name)
        self._to_close.append(transpose.close)
        return transpose

    def _stages(self, reciprocal: ReciprocalField) -> list[Array]:
        """The output array of each stage. The last is the caller's."""
        return [*(transpose.arrays[reciprocal.dtype.type] for transpose in self.transposes), reciprocal]

    def _samples(self, precision: type) -> tuple[RealField, list[Array]]:
        """The arrays to plan on."""
        return self.workspace.real(precision), self._stages(self.workspace.reciprocal(precision))

    def forward(self, real: RealField, out: ReciprocalField) -> None:
        """out_G = Σ_r real(r) exp(−iG·r), which is the coefficient times the number of points."""
        plans = self._plans[real.dtype.type]
        if not self.transposes:
            self.run(plans[0].forward, real, out)
        elif (shared := self._in_window) is not None:
            self._through_window(shared, plans[0].forward, shared.plans[real.dtype.type].forward, real, out)
        else:
            stages = self._stages(out)
            self.run(plans[0].forward, real, stages[0])
            for index, transpose in enumerate(self.transposes, 1):
                self.run_transpose(transpose, transpose.forward, stages[index])
                self.run(plans[index].forward, stages[index], stages[index])
        self.count(single=real.itemsize == 4)

    def backward(self, overwritten: ReciprocalField, out: RealField) -> None:
        """out(r) = Σ_G f_G exp(iG·r). The coefficients f are given in `overwritten`, and are lost."""
        plans = self._plans[out.dtype.type]
        if not self.transposes:
            self.run(plans[0].backward, overwritten, out)
        elif (shared := self._in_window) is not None:
            self._through_window(shared, shared.plans[out.dtype.type].backward, plans[0].backward, overwritten, out)
        else:
            stages = self._stages(overwritten)
            for index in range(len(self.transposes), 0, -1):
                transpose = self.transposes[index - 1]
                self.run(plans[index].backward, stages[index], stages[index])
                self.run_transpose(transpose, transpose.backward, stages[index])
            self.run(plans[0].backward, stages[0], out)
        self.count(single=out.itemsize == 4)

    def backward_from(self, field: ReciprocalField, spare: ReciprocalField, out: RealField) -> None:
        """`backward`, leaving `field` as it is. `spare` has the precision of `out`, and may be overwritten."""
        if self._in_window is None or field.dtype != spare.dtype:
            spare[...], field = field, spare
        self.backward(field, out)

    def _through_window(
        self, stage: StageInWindow, first: SerialPlan, second: SerialPlan, source: Array, target: Array
    ) -> None:
        transpose, precision = stage.transpose, source.real.dtype.type
        own = transpose.arrays[complex_type(precision)]
        if stage.must_wait(source.dtype.kind == "f", precision):
            with self._clock.part("transposes"):
                transpose.window.synchronise()
        self.run(first, source, own)
        self.run_transpose(transpose, lambda _: transpose.window.synchronise(), own)
        self.run(second, own, target)

    def each(self, jobs: Iterable[tuple[Array, Array]]) -> Iterator[Array]:
        """Do several transforms, all forward or all backward. Each job is (source, target), and each target is yielded
        when it is filled.

        Between nodes, a few jobs share each transpose. Jobs may still share their arrays, since a source is used up
        before the next job is asked for, and a target is filled only just before it is yielded. But no source may
        depend on an earlier target.
        """
        jobs = iter(jobs)
        for source, target in jobs:
            forward = source.dtype.kind == "f"
            if self._group is None:
                (self.forward if forward else self.backward)(source, target)
                yield target
            else:
                together = chain([(source, target)], islice(jobs, grouped.FIELDS - 1))
                yield from self._grouped(self._group, together, forward, source.real.dtype.type)

    def _grouped(
        self, group: grouped.FieldGroup, jobs: Iterable[tuple[Array, Array]], forward: bool, precision: type
    ) -> Iterator[Array]:
        """`each` for a few jobs that share their transposes. Stages are listed here in the order in which they run."""
        plans = [pair.forward if forward else pair.backward for pair in self._plans[precision]]
        stages, transposes, targets = group.stages[precision], self.transposes, list[Array]()
        if not forward:
            plans, stages, transposes = plans[::-1], stages[::-1], transposes[::-1]
        for (source, target), first in zip(jobs, stages[0], strict=False):
            if not forward:
                first[...] = source
            self.run(plans[0], source if forward else first, first)
            targets.append(target)
        for index, transpose in enumerate(transposes, 1):
            before, after = stages[index - 1][: len(targets)], stages[index][: len(targets)]
            self.run_transpose(transpose, partial(group.messages[transpose].move, forward, before), after)
            if forward or index < len(transposes):  # The last stage of a backward transform writes the target.
                for array in after:
                    self.run(plans[index], array, array)
        for array, target in zip(stages[-1], targets, strict=False):
            if forward:
                target[...] = array
            else:
                self.run(plans[-1], array, target)
            self.count(single=precision is np.float32)
            yield target

    def count(self, single: bool) -> None:
        self._clock.counts["ffts"] += 1
        self._clock.counts["single_precision_ffts"] += single

    def run(self, plan: SerialPlan, source: Array, target: Array) -> None:
        start = perf_counter()
        plan(source, target)
        self._clock.seconds["fft"] += perf_counter() - start

    def run_transpose(self, transpose: Transpose, move: Any, fields: Array | list[Array]) -> None:
        start = perf_counter()
        move(fields)
        self._clock.seconds["transposes"] += perf_counter() - start
        self._clock.counts["transposes"] += 1
        count = len(fields) if isinstance(fields, list) else 1
        self._clock.counts["bytes_sent"] += count * transpose.elements_sent * fields[0].itemsize

    def close(self) -> None:
        if not self._plans:
            return
        self._plans, self._in_window = {}, None
        self.workspace.release()
        for close in self._to_close:
            close()
        self._subcomm.destroy()
