"""List the public interface as plain data, and find what a later one breaks of an earlier one."""

import argparse
import dataclasses
import enum
import importlib
import inspect
from pathlib import PurePath
from unittest import mock

import torchda as da
import torchda.cli

MODULES = ("", ".alpha", ".cluster", ".diagnostics", ".models", ".plot")
#: What the manual imports from modules that are otherwise private.
IMPORTS = {"torchda.solvers.searches": ["Search"]}
#: Users are given these, and never construct them.
RESULTS = ("Solution", "Cycled")
#: Members that the layers of the package call on each other. The manual does not list them.
INTERNAL = set(
    """aligned apply as_rows as_state as_trajectory as_unknowns bindings chi_square_bound data
    data_norm done dynamics extra_repr first_theta flatten guess labels minimize patches positions
    settings stacked user_bindings""".split()
)
REQUIRED = "required"


def described(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    if inspect.isroutine(default):
        return default.__name__
    if dataclasses.is_dataclass(default):  # its own defaults are listed under its own name
        return f"{type(default).__name__}()"
    return repr(default.as_posix() if isinstance(default, PurePath) else default)


def arguments(function):
    """Return ``name: [position or None, default]``."""
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {f.name: f.default_factory() for f in fields if callable(f.default_factory)}
    found = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind)
        default = "optional" if stars else described(made.get(parameter.name, parameter.default))
        found[stars or parameter.name] = [position if positional else None, default]
    return found


def members(cls):
    """Yield the public members that the package's own classes give to ``cls``."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("torchda")]
    for name in sorted({name for base in own for name in vars(base)} - INTERNAL):
        member = getattr(cls, name, None)
        if isinstance(member, enum.Enum):
            yield f"{name}={member.value}", {}
        elif name == "__call__" or not name.startswith("_"):
            is_function = inspect.isfunction(member) or inspect.ismethod(member)
            yield name, arguments(member) if is_function else {}


def flags():
    """Yield the options of each subcommand, as the command's own parser has them."""
    caught = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=InterruptedError
    )
    with caught as parse:
        try:
            torchda.cli.main([])
        except InterruptedError:
            parser = parse.call_args.args[0]
    commands = next(a.choices for a in parser._actions if isinstance(a.choices, dict))
    for prefix, command in {"": parser, **commands}.items():
        options = {}
        for action in command._actions:
            default = REQUIRED if action.required else described(action.default)
            for flag in action.option_strings or [action.dest]:
                options[flag] = [None, default]
                for choice in action.choices or ():
                    options[f"{flag} {choice}"] = [None, "optional"]
        yield f"$ torchda {prefix}".strip(), options


def interface():
    """Return the arguments of every public name. A name that is not called has none."""
    spaces = {f"torchda{suffix}": None for suffix in MODULES} | IMPORTS
    found = dict(flags())
    for path, names in spaces.items():
        *parent, last = path.split(".")
        is_attribute = names is None and parent
        module = getattr(da, last) if is_attribute else importlib.import_module(path)
        for name in names or module.__all__:
            item, full = getattr(module, name), f"{path}.{name}"
            is_class = inspect.isclass(item)
            given = name in RESULTS or (is_class and issubclass(item, enum.Enum | Warning))
            found[full] = arguments(item) if callable(item) and not given else {}
            if is_class:
                found |= {f"{full}.{member}": listed for member, listed in members(item)}
    return found


def breaks(old, new):
    """Yield each way in which a program written against ``old`` could fail under ``new``."""
    for name, before in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        after = new[name]
        for argument, (position, default) in before.items():
            if argument not in after:
                yield f"{name} lost {argument}"
                continue
            new_position, new_default = after[argument]
            if position not in (None, new_position):
                yield f"{name} moved {argument}"
            if default not in (REQUIRED, new_default):
                yield f"{name} changed the default of {argument} from {default} to {new_default}"
        for argument, (_, default) in after.items():
            if argument not in before and default == REQUIRED:
                yield f"{name} now requires {argument}"
