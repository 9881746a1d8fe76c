"""Find the target that ``backend="cuda"`` means for data on some device."""

from __future__ import annotations

import functools
import os

import torch

from torchda.core.errors import Unsupported
from torchda.jit.cuda.driver import OnDevice
from torchda.jit.cuda.emulation import OnHost
from torchda.jit.cuda.ptx import CAPABILITY
from torchda.jit.cuda.threads import Threads

_on_host, _on_device = functools.cache(OnHost), functools.cache(OnDevice)


def emulates(device: torch.device) -> bool:
    """Whether ``TORCHDA_CUDA_ON_HOST`` lets the back end take data on this device."""
    return device.type == "cpu" and os.environ.get("TORCHDA_CUDA_ON_HOST", "0") not in ("", "0")


def cuda_target(device: torch.device) -> Threads:
    """Return the target for a tensor's device, always the same object, or raise ``Unsupported``."""
    if emulates(device):
        return _on_host()
    if device.type != "cuda":
        raise Unsupported(
            f'the data are on {device}. Move them with problem.to("cuda"), or set '
            "TORCHDA_CUDA_ON_HOST=1 to run the same kernels on the CPU"
        )
    if torch.version.hip:
        raise Unsupported("its kernels are for NVIDIA's GPUs, and this torch is built for ROCm")
    if (capability := torch.cuda.get_device_capability(device)) < CAPABILITY:
        raise Unsupported(
            f"it needs compute capability {CAPABILITY}, and {device} has {capability}"
        )
    return _on_device(device)
