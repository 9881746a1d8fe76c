"""The ``torchda`` command. A subcommand is a module with ``add_arguments`` and ``run``."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchda import __version__
from torchda.cli import assimilate, doctor, twin
from torchda.core.errors import Unsupported

COMMANDS = {"assimilate": assimilate, "twin": twin, "doctor": doctor}
#: What bad input raises. These get a message; anything else is a fault, and keeps its traceback.
USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, Unsupported)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _escape_unprintable() -> None:
    """Have stdout escape what its encoding lacks, as stderr does, so that no name stops a run."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return the exit status: 0, 1 for an error, 130 if interrupted."""
    parser = argparse.ArgumentParser("torchda", description="Batched data assimilation in PyTorch.")
    parser.add_argument("--version", action="version", version=f"torchda {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    options = parser.parse_args(arguments)
    _escape_unprintable()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return COMMANDS[options.command].run(options) or 0
    except USER_ERRORS as error:
        # Python's own MemoryError has no text.
        unsaid = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
        print(f"torchda {options.command}: error: {str(error) or unsaid}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"torchda {options.command}: interrupted", file=sys.stderr)
        return 130
