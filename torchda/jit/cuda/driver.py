"""Load and launch kernels on a GPU through ``cuda.core``. Only this module needs a GPU to run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from torchda.core.errors import Unsupported
from torchda.core.extras import require
from torchda.jit.cuda.ptx import dumping, entry_name, to_ptx
from torchda.jit.cuda.threads import BLOCK, Program, Start, Threads


def _library() -> Any:
    try:
        return require("cuda.core", "cuda")
    except ImportError as error:
        raise Unsupported(str(error)) from error


class OnDevice(Threads):
    """Its kernels are queued among torch's own, on the current stream of one device."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.name, self._core = device, str(device), _library()

    @contextmanager
    def _current(self) -> Iterator[None]:
        """Bind this thread to the device's primary context, which is torch's.

        The default stream belongs to whichever context is bound, and a new thread has none.
        torch's guard restores the device that was current.
        """
        with torch.cuda.device(self.device):
            self._core.Device(self.device.index).set_current()
            yield

    def load(self, program: Program) -> Start:
        core, ptx = self._core, to_ptx(program)
        try:
            with self._current():
                # A str would be taken for a file's name.
                kernel = core.ObjectCode.from_ptx(ptx.encode()).get_kernel(entry_name(program))
        except core.CUDAError as error:
            raise Unsupported(f"the CUDA driver could not load the kernel ({error})") from error

        def start(blocks: int, arguments: Sequence[int]) -> None:
            with self._current():
                stream = core.Stream.from_handle(torch.cuda.current_stream(self.device).cuda_stream)
                # Each int is passed as 64 bits, which suits both sizes and addresses.
                config = core.LaunchConfig(grid=blocks, block=BLOCK)
                core.launch(stream, config, kernel, *map(int, arguments))

        return dumping(program, start, ptx)
