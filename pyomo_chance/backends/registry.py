"""Opens the preferred back end for a program."""

import importlib
import importlib.util
from dataclasses import dataclass, field
from functools import cache

from pyomo_chance.backends.base import Backend
from pyomo_chance.backends.config import PYOMO_PREFIX, Choice, Config, load_config
from pyomo_chance.backends.referee import Referee
from pyomo_chance.clock import Clock
from pyomo_chance.errors import ChanceError
from pyomo_chance.problem.program import Program

# The library that each built-in back end needs. Its module has its name, and so has its class.
_LIBRARIES = {
    "highs": "highspy",
    "piqp": "piqp",
    "clarabel": "clarabel",
    "scip": "pyscipopt",
    "ipopt": "cyipopt",
    "slsqp": "scipy",
}


def class_of(program: Program) -> str:
    """Integers with nonlinear rows go with cones, and a concave objective with MIQP: the
    solvers of those classes search globally."""
    if program.is_nonlinear:
        return "MISOCP" if program.has_integers else "NLP"
    searched = program.has_integers or not program.convex_hessian
    if program.cones:
        return "MISOCP" if searched else "SOCP"
    if program.hessian is not None:
        return "MIQP" if searched else "QP"
    return "MILP" if searched else "LP"


@dataclass(frozen=True)
class Backends:
    config: Config = field(default_factory=load_config)
    clock: Clock = field(default_factory=Clock)
    threads: int | None = None  # for each solver; None leaves the count to it
    # A sentence on each kind of claim that could not be confirmed.
    troubles: list[str] = field(default_factory=list)

    def open(self, program: Program, kind: str | None = None) -> Backend:
        """A live solver for the program, from its own class's list or from that of `kind`."""
        kind = kind or class_of(program)
        for choice in self.config[kind]:
            if is_installed(choice.name):
                backend = self.make(choice, program)
                if kind != "NLP" or choice.name not in ("ipopt", "slsqp"):  # these claim nothing
                    backend.referee = Referee(self, choice)
                return backend
        names = ", ".join(choice.name for choice in self.config[kind])
        raise ChanceError(
            f"None of the back ends that solvers.yml lists for {kind} is installed: {names}. "
            "Install one, or list another."
        )

    def make(self, choice: Choice, program: Program) -> Backend:
        """One whose claims are not checked."""
        if choice.name not in _LIBRARIES:
            from pyomo_chance.backends.pyomo_solver import PyomoSolver

            named = {"solver": choice.name.removeprefix(PYOMO_PREFIX), "options": choice.options}
            return PyomoSolver(program, named, self.clock)
        module = importlib.import_module(f"pyomo_chance.backends.{choice.name}")
        options = dict(choice.options)
        if choice.name == "highs" and program.has_integers:  # its simplex method is serial
            options.setdefault("threads", self.threads or 0)
        return getattr(module, choice.name.title())(program, options, self.clock)


@cache
def is_installed(name: str) -> bool:
    if name in _LIBRARIES:
        return importlib.util.find_spec(_LIBRARIES[name]) is not None
    from pyomo_chance.backends.pyomo_solver import is_available

    return is_available(name.removeprefix(PYOMO_PREFIX))
