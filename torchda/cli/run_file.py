"""Parse a TOML run file, check its keys, and make the objects that it names, for ``job``."""

from __future__ import annotations

import importlib
import inspect
import os
import re
import sys
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import torchda as da
from torchda.files.table import suggestion
from torchda.files.text.decoding import decoded

MAX_BYTES = 2**24
_SHORT = {"lm": "levenbergmarquardt", "gn": "gaussnewton", "cg": "conjugategradient"}

#: For each key, other words that users write for it.
_SYNONYMS = {
    "file": "path filename input source",
    "name": "class type kind method model module",
    "columns": "variables values fields",
    "step": "dt timestep frequency",
    "std": "sigma error errors noise uncertainty",
    "cov": "variance covariance r",
    "background": "x0 xb initial initialstate guess firstguess prior",
    "estimate": "parameters params unknowns fit",
    "result": "file path output netcdf save",
    "plot": "figure picture image",
    "observations": "obs measurements",
    "inputs": "input forcing forcings controls drivers u",
    "batch": "member members group groupby by subject id",
    "gaps": "fill gap interpolate interpolation",
}


def arguments_of(function: Callable[..., Any], *but: str) -> list[str]:
    """Return the names by which a function takes arguments."""
    parameters = inspect.signature(function).parameters.values()
    named = (p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))
    return [name for name in named if name not in but]


def built_in(module: Any, kind: type) -> dict[str, type]:
    """Return a module's public classes of one kind, by name."""
    found = {name: getattr(module, name) for name in module.__all__}
    return {k: v for k, v in found.items() if isinstance(v, type) and issubclass(v, kind)}


def plain(name: str) -> str:
    """Return what is left of a name when letter case and word breaks are ignored."""
    name = re.sub(r"[-_ ]", "", name.lower())
    return _SHORT.get(name, name)


def _meant(key: str, known: Collection[str]) -> str:
    """Return a sentence that names the known key which has the same meaning, if one has."""
    meant = (name for name in known if plain(key) in _SYNONYMS.get(name, "").split())
    return next((f" Did you mean {name!r}?" for name in meant), "")


def _listed(choices: Collection[str]) -> str:
    return ", ".join([*choices, "or 'module:Class'"]).removeprefix("or ")


def _as_path(text: str) -> Path:
    """Return a path with either kind of slash. One that the locale cannot spell is in UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode())
    return Path(text.replace("\\", "/")).expanduser()


class RunFile:
    """A parsed run file.

    Attributes:
        sections: The keys of each section, so that an error can say where a key belongs.
        code: The files of the user's own modules that have been named so far.
    """

    def __init__(self, path: Path, sections: Mapping[str, Collection[str]]) -> None:
        self.path, self.folder, self.sections = path, path.parent, sections
        self.code: set[Path] = set()
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise ValueError(f"{path} is past the limit of {MAX_BYTES >> 20} MiB for a run file")
        if path.suffix.lower() in (".csv", ".tsv", ".nc", ".py"):
            raise ValueError(f"{path} is no run file. Write one in TOML that names it")
        text = decoded(content, str(path), None)[0].lstrip("\ufeff")
        self.text = re.sub(r"\r\n?", "\n", text)
        try:
            self.tables = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path} is not valid TOML: {error}{self._hint(error)}") from None

    def _hint(self, error: Exception) -> str:
        """Return the line that TOML refused, with advice if the mistake is a common one."""
        if (match := re.search(r"line (\d+)", str(error))) is None:
            return ""
        line = self.text.split("\n")[int(match[1]) - 1].strip()[:200]
        hints = {
            "```": "Remove the lines of backticks around the text.",
            "\\\\": "Write a path with / or in single quotes.",
            "\N{NO-BREAK SPACE}": "Replace the no-break space by a plain one.",
            "[“”‘’]": "Use straight quotes.",
            r"\b(True|False)\b": "Write true and false in lower case.",
            r"(?<![\w.])\.\d|\d\.(?![\w.])|= *\d+,\d": "Write a number as 0.5 or 1.0.",
            "= *[A-Za-z]": "Put text in quotes.",
        }
        advice = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
        return f"\n    {line}\n{advice}".rstrip()

    def checked(
        self, table: Any, where: str, known: Collection[str], needed: Collection[str] = ()
    ) -> dict[str, Any]:
        """Return a table once its keys are all known, spelled as in ``known``."""
        if not isinstance(table, dict):
            raise ValueError(f"{self.path}: {where} must be a table of keys, but it is {table!r}")
        spellings, result = {plain(key): key for key in known}, {}
        for key, value in table.items():
            name = key if key in known else spellings.get(plain(key))
            if name is None:
                homes = [f"[{home}]" for home, keys in self.sections.items() if key in keys]
                advice = f" It belongs in {' or '.join(homes)}." if homes else ""
                advice = _meant(key, known) or advice
                raise ValueError(
                    f"{self.path}: {where} has the unknown key {key!r}."
                    f"{advice or suggestion(key, list(known))} The keys are: {', '.join(known)}"
                )
            if name in result:
                raise ValueError(f"{self.path}: {where} gives {name!r} twice")
            result[name] = value
        for key in needed:
            if key not in result:
                raise ValueError(f"{self.path}: {where} lacks {key!r}")
        return result

    def path_in(self, table: Mapping[str, Any], key: str, where: str) -> Path:
        """Return the value of a key as a path."""
        if not isinstance(table[key], str) or not table[key]:
            raise ValueError(f"{self.path}: {key} in {where} must be a path, not {table[key]!r}")
        return _as_path(table[key])

    def make(
        self, given: Any, where: str, choices: Mapping[str, type], beside: Collection[str] = ()
    ) -> Any:
        """Return the object for ``"Name"``, or for a table of ``name`` and arguments.

        ``beside`` lists keys that the caller has already taken out of the table.
        """
        table = {"name": given} if isinstance(given, str) else given
        if not isinstance(table, dict):
            raise ValueError(f"{self.path}: {where} must be a name or a table, not {given!r}")
        table = {"name" if key.lower() == "name" else key: value for key, value in table.items()}
        if not isinstance(name := table.pop("name", None), str):
            typos = [key for key in table if suggestion(key, ["name"]) or _meant(key, ["name"])]
            if typos:  # raises, with the advice for an unknown key
                self.checked({typos[0]: None}, where, ["name"])
            raise ValueError(
                f"{self.path}: {where} needs a name: {_listed(choices)}. Its keys are {list(table)}"
            )
        maker = self._named(name.strip(), where, choices)
        makes = isinstance(maker, type) or inspect.isfunction(maker)
        parameters = list(inspect.signature(maker).parameters.values()) if makes else []
        # A function that needs an argument and is given none is the model, not its maker.
        if inspect.isfunction(maker) and not table:
            makes = all(p.default is not p.empty for p in parameters)
        if not makes:
            if table:
                raise ValueError(f"{self.path}: {name} is ready-made, and takes no {list(table)}")
            return maker
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            known = arguments_of(maker)
            needed = [p.name for p in parameters if p.default is p.empty and p.name in known]
            table = self.checked(table, where, ["name", *known, *beside], needed)
        if maker is da.Integrator and isinstance(table["tendency"], str):
            table["tendency"] = {"name": table["tendency"]}
        for p in parameters:  # "rate = 1" would make a tensor of integers
            if isinstance(p.default, float) and type(table.get(p.name)) is int:
                table[p.name] = float(table[p.name])
        arguments = {key: self.value(value, f"{key} in {where}") for key, value in table.items()}
        try:
            return maker(**arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self.path}: {where}, {name} with {table}: {error}") from error

    def value(self, given: Any, where: str) -> Any:
        """Return a value as it is, unless it is a table that names an object."""
        if isinstance(given, dict) and isinstance(given.get("name"), str):
            return self.make(given, where, built_in(da, object) | built_in(da.models, object))
        return given

    def _named(self, name: str, where: str, choices: Mapping[str, type]) -> Any:
        """Return the built-in class, or the user's ``module:attribute``, that has this name."""
        if ":" not in name.strip(":"):
            for choice, maker in choices.items():
                if plain(choice) == plain(name):
                    return maker
            near = [*choices, *([":".join(name.rsplit(".", 1))] if "." in name else [])]
            raise ValueError(
                f"{self.path}: {where} names {name!r}, which is not built in."
                f"{suggestion(name, near)} Use {_listed(choices)}"
            )
        location, _, attribute = name.rpartition(":")
        module = self._module(location, where)
        if not callable(found := getattr(module, attribute, None)):
            public = [key for key in dir(module) if not key.startswith("_")]
            raise ValueError(
                f"{self.path}: {where} names {name!r}, but {location} has no class or function "
                f"{attribute!r}.{suggestion(attribute, public)}"
            )
        return found

    def _module(self, location: str, where: str) -> Any:
        """Import a module or a file from beside the run file, the current folder or the path."""
        folders = [self.folder, Path()]
        if location.endswith(".py"):
            file = _as_path(location)
            folders, location = [folder / file.parent for folder in folders], file.stem
        own = [folder.resolve() / f"{location.replace('.', '/')}.py" for folder in folders]
        self.code.update(own)
        sys.path[:0] = [str(f.resolve()) for f in folders if str(f.resolve()) not in sys.path]
        importlib.invalidate_caches()
        try:
            module = importlib.import_module(location)
        except ModuleNotFoundError as error:
            if not f"{location}.".startswith(f"{error.name}."):
                raise
            near = suggestion(location, [file.stem for file in folders[0].glob("*.py")])
            raise ValueError(
                f"{self.path}: {where} names the module {location!r}, which is neither in "
                f"{folders[0].resolve()} nor installed.{near}"
            ) from None
        source = Path(getattr(module, "__file__", None) or location).resolve()
        if (present := [file for file in own if file.is_file()]) and source not in present:
            raise ValueError(f"{present[0]} has the name of another Python module: rename it")
        self.code.add(source)
        return module
