"""solvers.yml: which back ends serve each class of subproblem, and with what options."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from pyomo_chance.errors import ChanceError, suggest
from pyomo_chance.text import read_text

ENVIRONMENT_VARIABLE = "PYOMO_CHANCE_SOLVERS"
FORMAT_VERSION = 1
CLASSES = ("LP", "MILP", "QP", "MIQP", "SOCP", "MISOCP", "NLP")
# The libraries that are called directly, and the classes that each can solve.
BUILT_IN = {
    "highs": ("LP", "MILP"),
    "piqp": ("LP", "QP"),
    "clarabel": ("LP", "QP", "SOCP"),
    "scip": CLASSES,
    "ipopt": ("NLP",),
    "slsqp": ("NLP",),
}
# Marks a solver of Pyomo's whose name a built-in one has too.
PYOMO_PREFIX = "pyomo:"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")


@dataclass(frozen=True)
class Choice:
    name: str
    options: Mapping[str, Any] = field(default_factory=dict)


Config = Mapping[str, tuple[Choice, ...]]


def load_config(path: str | os.PathLike[str] | None = None) -> Config:
    """The shipped file, under the user's."""
    path = path or os.environ.get(ENVIRONMENT_VARIABLE)
    return {**_shipped(), **(_read(path) if path else {})}


@cache
def _shipped() -> Config:
    package = Path(__file__).parent.parent
    in_wheel = package / "solvers.yml"
    return _read(in_wheel if in_wheel.exists() else package.parent / "solvers.yml")


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where PyYAML would keep the last in silence."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{key.value} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _read(path: str | os.PathLike[str]) -> Config:
    # Editors and word processors put in tabs, hard spaces and curly quotes; YAML takes none.
    text = read_text(path).translate(str.maketrans("\xa0\u2018\u2019\u201c\u201d", " ''\"\""))
    text = "\n".join(line.expandtabs(4).rstrip("\x1a") for line in text.splitlines())
    try:
        content = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise ChanceError(
            f"{path}{place}: not valid YAML: {getattr(error, 'problem', error)}."
        ) from error
    if not isinstance(content, dict | None):
        raise ChanceError(f"{path} must map classes to back ends, as in `LP: [highs]`.")
    config: dict[str, tuple[Choice, ...]] = {}
    for key, entries in (content or {}).items():
        kind = str(key).strip().upper()
        if kind == "VERSION":
            _require_version(path, entries)
        elif kind not in CLASSES:
            raise ChanceError(f"{path}: {key!r} is no class of problem. {suggest(kind, CLASSES)}")
        elif kind in config:
            raise ChanceError(f"{path}: {kind} is given twice. Keep one.")
        elif not entries:
            raise ChanceError(f"{path}: {kind} lists no back end. Name one, or leave it out.")
        else:
            entries = entries if isinstance(entries, list) else [entries]
            config[kind] = tuple(_choice(f"{path}: {kind}", kind, entry) for entry in entries)
    return config


def _require_version(path: str | os.PathLike[str], version: Any) -> None:
    if str(version).strip() not in (str(FORMAT_VERSION), f"{FORMAT_VERSION}.0"):
        raise ChanceError(
            f"{path} has the format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. Correct it, or upgrade pyomo-chance."
        )


def _choice(place: str, kind: str, entry: Any) -> Choice:
    fields = entry if isinstance(entry, dict) else {"name": entry}
    fields = {str(key).strip().lower(): value for key, value in fields.items()}
    name, options = fields.pop("name", None), fields.pop("options", None) or {}
    if fields or not isinstance(name, str) or not isinstance(options, dict):
        raise ChanceError(
            f"{place}: cannot read {entry!r}. An entry is a name, or has the keys `name` and "
            "`options` (a mapping)."
        )
    name = name.strip().lower()
    if name not in BUILT_IN:
        from pyomo_chance.backends.pyomo_solver import known_solvers

        if name.removeprefix(PYOMO_PREFIX) not in known_solvers():
            hint = suggest(name, [*BUILT_IN, *known_solvers()])
            raise ChanceError(f"{place}: there is no back end {name!r}. {hint}")
    elif kind not in BUILT_IN[name]:
        able = ", ".join(other for other, kinds in BUILT_IN.items() if kind in kinds)
        raise ChanceError(f"{place}: {name} cannot solve this class. Use {able}.")
    return Choice(name, {str(key): _value(place, key, value) for key, value in options.items()})


def _value(place: str, option: Any, value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise ChanceError(f"{place}: the option {option} needs a number or a word, not {value!r}.")
    # YAML 1.1 reads 1e-7 as text.
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value
