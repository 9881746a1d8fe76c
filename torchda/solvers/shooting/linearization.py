"""The linear systems of ``iteration.MultipleShooting``, solved directly or by GMRES.

Vectors are shaped like its unknowns, ``(rows, K, 2, d)``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchda.core.tensors import as_index, fixed_noise
from torchda.linalg.gmres import gmres
from torchda.solvers.points import point_at, sensor_at
from torchda.solvers.shooting.inverse import rescaled
from torchda.solvers.shooting.recursion import as_slice
from torchda.solvers.shooting.segments import Segments, rms

#: The relative length of a finite difference.
DIFFERENCE = 1e-7
#: The products after which GMRES hands over the step that it has.
MAX_PRODUCTS = 60


class Linearization(ABC):
    """An estimate of the mismatch's Jacobian for each member, kept until that member moves."""

    @abstractmethod
    def linearize(self, members: Tensor, z: Tensor) -> None:
        """Linearize these members at ``z``."""

    @abstractmethod
    def solve(self, members: Tensor, mismatch: Tensor, units: Tensor) -> Tensor:
        """Return the estimate's inverse times ``mismatch``."""

    def refine(
        self,
        members: Tensor,
        z: Tensor,
        mismatch: Tensor,
        units: Tensor,
        estimate: Tensor,
        tolerance: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Improve on ``estimate``, which ``solve`` gave, to a relative residual of ``tolerance``.

        Return the result, and the products with the Jacobian that it took.
        """
        return estimate, torch.zeros_like(members)


class BlockSolve(Linearization):
    """Each segment's 2d × 2d Gauss-Newton derivative, and a Riccati sweep over the segments."""

    def __init__(self, segments: Segments, z: Tensor) -> None:
        self.segments, self.recursion = segments, segments.recursion
        self.blocks = z.new_empty(len(z), segments.count, 2 * z.shape[-1], 2 * z.shape[-1])

    def linearize(self, members: Tensor, z: Tensor) -> None:
        n, d = self.recursion.n, self.recursion.width
        errors = self.recursion.problem.model_error_cov
        scale = self.recursion.scale[members, None, :n]
        # Row j holds the change of (y, w) that a unit change of the start's entry j has caused.
        blocks = torch.diag_embed(torch.ones_like(z).flatten(2))

        def follow(steps: range, y: Tensor) -> None:
            at_end = steps.start == self.segments.steps
            dy, dw = (blocks[:, -1:] if at_end else blocks[:, : len(steps)]).split(d, -1)
            self._observe(y, dy, dw, steps, members)
            if at_end:
                return
            _, jacobian = self.recursion.model.jacobian(self.recursion.point(y, steps, members))
            jacobian = jacobian.unflatten(0, y.shape[:2])
            matrix, given = rescaled(jacobian[..., :n], scale), dw[..., :n] * scale[:, None]
            dw[..., :n] = torch.linalg.solve_ex(matrix, given, left=False).result / scale[:, None]
            dw[..., n:] -= dw[..., :n] @ jacobian[..., n:]
            white = errors.color_transposed(dw[..., :n], members, as_slice(steps))
            dy[..., :n] = dy @ jacobian.mT + errors.color(white, members, as_slice(steps))

        self.segments.sweep(z, members, follow)
        self.blocks[members] = blocks.mT

    def _observe(self, y: Tensor, dy: Tensor, dw: Tensor, steps: range, members: Tensor) -> None:
        """Add HᵀR⁻¹H dy to ``dw``."""
        for instrument, function, places, rows in self.recursion.observed_at(steps):
            sensor = sensor_at(self.recursion.problem, instrument, function, rows)
            index = as_index(places, y.device)
            point = point_at(sensor, y[:, index], self.recursion.n, members)
            predicted, jacobian = (v.unflatten(0, (len(y), -1)) for v in function.jacobian(point))
            weighted = instrument.misfit(predicted, members, rows).push(jacobian.mT)
            dw.index_add_(1, index, dy[:, index] @ weighted @ weighted.mT)

    def solve(self, members: Tensor, mismatch: Tensor, units: Tensor) -> Tensor:
        # Each equation is put in units of cost, which decides the pivots.
        blocks, scale = self.blocks[members], self.recursion.scale[members, :, None]
        rows, count, _, d = mismatch.shape
        # A last column of 1 in dy carries the constant terms: dw_k = gains[k] (dy_k, 1).
        jumps = pad(mismatch[:, 1:, 0], (0, 0, 0, 1))
        constants = -torch.cat([jumps, mismatch[:, :, 1]], 2)[..., None]
        of_state, of_multiplier = torch.cat([blocks[..., :d], constants], 3), blocks[..., d:]
        gains = [mismatch.new_zeros(rows, d, d + 1)]
        for k in reversed(range(count)):
            slope, offset = gains[-1][..., :d], pad(gains[-1][..., d:], (d, 0))
            matrix = of_multiplier[:, k, d:] - slope @ of_multiplier[:, k, :d]
            given = offset + slope @ of_state[:, k, :d] - of_state[:, k, d:]
            gains.append(torch.linalg.solve_ex(scale * matrix, scale * given).result)
        gains.reverse()

        # In the control variables, the precision of every prior is 1.
        control = self.recursion.control
        root = control.matrix(members) * scale.mT.where(control.prior == 0, 1)
        hessian = torch.diag(control.prior) - root.mT @ gains[0][..., :d] @ root
        given = root.mT @ (gains[0][..., d:] + mismatch[:, 0, 0, :, None])
        dy = root @ torch.linalg.solve_ex(hessian, given).result
        result = torch.empty_like(mismatch)
        for k in range(count):
            affine = pad(dy, (0, 0, 0, 1), value=1)
            dw = gains[k] @ affine
            result[:, k, 0], result[:, k, 1] = dy[..., 0], dw[..., 0]
            dy = of_state[:, k, :d] @ affine + of_multiplier[:, k, :d] @ dw
        return result


class NewtonKrylov(Linearization):
    """GMRES on finite differences of the sweep, preconditioned from the left.

    The preconditioner inverts the Jacobian for Q = 0 and no observations: the adjoint model back
    over the window, B, and the tangent model forward. For that the window is cut into about √T / 3
    stretches, and the model's Jacobian is frozen over each, at the state in its middle.
    """

    def __init__(self, segments: Segments, z: Tensor, memory: int) -> None:
        self.segments, self.recursion, self.memory = segments, segments.recursion, memory
        length = -(-segments.length // math.ceil(segments.steps**0.5 / 3 / segments.count))
        bounds = zip(segments.starts, [*segments.starts[1:], segments.steps], strict=True)
        self.stretches = [
            range(first, min(first + length, stop))
            for start, stop in bounds
            for first in range(start, stop, length)
        ]
        self.middles = [stretch[len(stretch) // 2] for stretch in self.stretches]
        self.middle_states = z.new_empty(len(z), len(self.middles), z.shape[-1])
        self.rate = 0.0

    def linearize(self, members: Tensor, z: Tensor) -> None:
        self.middle_states[members] = self.segments.states(z, self.middles, members)
        last = len(self.middles) - 1
        self.rate = max(self._rate(members, index) for index in {0, last // 2, last})

    def _rate(self, members: Tensor, index: int) -> float:
        """Estimate |A - I| from above, over all members, by a few powers."""
        state = self.middle_states[members, index]
        pull = self.recursion.linearize(state, self.middles[index], members).pull
        scale = self.recursion.scale[members]
        v = fixed_noise(state[:1]) / scale
        for _ in range(4):
            v = pull(v) - v
        return 1.5 * float(rms(v * scale).nan_to_num(0, 0).max()) ** 0.25

    def _across(self, members: Tensor, index: int, v: Tensor, product: str) -> Tensor:
        """Carry ``v`` across a stretch by the ``product`` ``"push"`` or ``"pull"``."""
        state = self.middle_states[members, index]
        linear = self.recursion.linearize(state, self.middles[index], members)
        return _power(getattr(linear, product), v, len(self.stretches[index]), self.rate)

    def solve(self, members: Tensor, mismatch: Tensor, units: Tensor) -> Tensor:
        result, length = torch.empty_like(mismatch), self.segments.length
        dw = mismatch[:, -1, 1]
        for index in reversed(range(len(self.stretches))):
            dw = self._across(members, index, dw, "pull")
            k, within = divmod(self.stretches[index].start, length)
            if within == 0:
                result[:, k, 1] = dw
                dw = dw + (mismatch[:, k - 1, 1] if k else mismatch[:, 0, 0])
        # What has no prior gets the variance that the data would leave.
        control, free = self.recursion.control, units[:, 0, 0] / units[:, 0, 1]
        dy = control.push(control.pull(dw, members), members).where(control.prior > 0, free * dw)
        for index, stretch in enumerate(self.stretches):
            k, within = divmod(stretch.start, length)
            if within == 0:
                dy = dy - mismatch[:, k, 0] if k else dy
                result[:, k, 0] = dy
            if k == self.segments.count - 1:
                break
            dy = self._across(members, index, dy, "push")
        return result

    def refine(
        self,
        members: Tensor,
        z: Tensor,
        mismatch: Tensor,
        units: Tensor,
        estimate: Tensor,
        tolerance: Tensor,
    ) -> tuple[Tensor, Tensor]:
        length = DIFFERENCE * z[0].numel() ** 0.5

        def product(v: Tensor) -> Tensor:
            moved = self.segments.mismatch(z.addcmul(v.view_as(z), units, value=length), members)[0]
            return self.solve(members, moved.sub_(mismatch), units).div_(units * length).flatten(1)

        cycles = -(-MAX_PRODUCTS // self.memory)
        found = gmres(product, estimate.div_(units).flatten(1), tolerance, self.memory, cycles)
        # Where GMRES fails it gives tiny steps that lead nowhere, so such a member is to stall.
        found.x.masked_fill_(~(found.residual < 0.5)[:, None], torch.nan)
        return found.x.view_as(z).mul_(units), found.products


def _power(product: Callable[[Tensor], Tensor], v: Tensor, times: int, rate: float) -> Tensor:
    """Return A^times v to about 10%, if ``rate`` bounds |A - I|.

    For a small time step, a few terms of the binomial series in A - I stand for many products.
    """
    reach = times * rate
    order, error = 0, reach
    while error > 0.1 and order < times:
        order += 1
        error *= reach / (order + 1)
    if order == times or reach > 10:
        for _ in range(times):
            v = product(v)
        return v
    term = v
    for j in range(order):
        term = (product(term) - term) * ((times - j) / (j + 1))
        v = v + term
    return v
