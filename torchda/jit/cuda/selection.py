"""Find the target that ``backend="cuda"`` means for data on some device."""

from __future__ import annotations

import functools
import os

import torch

from torchda.core.errors import Unsupported
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.cuda.threads import Threads

_on_host = functools.cache(OnHost)


def cuda_target(device: torch.device) -> Threads:
    """Return the target, which is the same object in every call, or raise ``Unsupported``."""
    if device.type == "cpu" and os.environ.get("TORCHDA_CUDA_ON_HOST", "0") not in ("", "0"):
        return _on_host()
    raise Unsupported(
        f'the data are on {device}. Move them with problem.to("cuda"), or set '
        "TORCHDA_CUDA_ON_HOST=1 to run the same kernels on the CPU"
    )
