"""Pack observations at points into rows of one width, each on one step and padded with gaps.

Solvers pass over the whole state for each row, so a row per point would cost count times n.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchda.covariance import Covariance, DiagonalCovariance
from torchda.covariance.per_step import StepCovariance, by_step
from torchda.grids.interpolation import Interpolation
from torchda.problems.instrument import Instrument
from torchda.problems.record import Record

#: Indices are held in the problem's precision, and float32 has no odd number above this.
MAX_FLOAT32_VARIABLES = 2**24


def packed(record: Record, operator: Interpolation) -> Instrument:
    """Return the instrument of a record from ``Observations.at``, with its rows in time order."""
    assert record.inputs is not None and record.steps is not None
    like = record.values
    if like.dtype == torch.float32 and operator.grid.size > MAX_FLOAT32_VARIABLES:
        raise ValueError(
            f"the grid has {operator.grid.size:,} variables, past the limit of "
            f"{MAX_FLOAT32_VARIABLES:,} for observations at points in float32: use float64"
        )
    steps, *tables = _layout(np.asarray(record.steps), operator.width)
    places, source, padding = (torch.from_numpy(table).to(like.device) for table in tables)
    indices, weights, positions = (part[source] for part in operator.parts(record.inputs))
    return Instrument(
        like[:, source, 0].masked_fill(padding, torch.nan),
        steps.tolist(),
        _errors(record, source),
        operator,
        record.loss,
        inputs=torch.cat([indices.mT.flatten(1), weights.mT.flatten(1)], 1)[None],
        source=record,
        places=places[None],
        positions=positions,
    )


def _layout(steps: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Return each row's step, each point's place, and each place's point and whether it pads."""
    order = np.argsort(steps, kind="stable")
    distinct, first, counts = np.unique(steps[order], return_index=True, return_counts=True)
    rows = -(-counts // width)
    places = np.empty_like(order)
    places[order] = np.arange(len(steps)) + np.repeat(
        (rows.cumsum() - rows) * width - first, counts
    )
    source = np.full((rows.sum(), width), -1)
    source.flat[places] = np.arange(len(steps))
    padding = source < 0
    # Padding repeats its row's first point, so that its stencil and its error are valid.
    return np.repeat(distinct, rows), places, np.where(padding, source[:, :1], source), padding


def _errors(record: Record, source: Tensor) -> Covariance | StepCovariance:
    cov = by_step(record.cov, record.values.shape[1])
    variances = cov.variances()
    if variances is None:
        variances = cov.matrices(record.values)[..., 0]
    if variances.shape[1] == 1:
        return DiagonalCovariance(variances[:, 0]).to(source.device, variances.dtype)
    table = DiagonalCovariance(variances[:, source, 0].flatten(0, 1), name="cov")
    whole = StepCovariance(table, len(source), True, batch_shape=(len(variances),), name="cov")
    return whole.to(source.device, variances.dtype)
