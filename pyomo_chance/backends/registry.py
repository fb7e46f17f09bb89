"""Opens the preferred back end for a program."""

import importlib
import importlib.util
from dataclasses import dataclass, field
from functools import cache, partial

from pyomo_chance.backends.base import Backend
from pyomo_chance.backends.config import PYOMO_PREFIX, Choice, Config, load_config, shipped_config
from pyomo_chance.backends.referee import Referee
from pyomo_chance.backends.tangents import Tangents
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
# With no more, a conic solver is done before tangents have closed in.
_FEW_CONES = 30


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


def _has_many_cones(program: Program) -> bool:
    count = sum(len(cone.starts) for cone in program.cones)
    return count > _FEW_CONES and program.convex_hessian and not program.is_nonlinear


@dataclass(frozen=True)
class Backends:
    config: Config = field(default_factory=load_config)
    clock: Clock = field(default_factory=Clock)
    threads: int | None = None  # for each solver; None leaves the count to it
    # A sentence on each kind of claim that could not be confirmed.
    troubles: list[str] = field(default_factory=list)

    def open(self, program: Program, kind: str | None = None) -> Backend:
        """A live solver for the program, from its own class's list or from that of `kind`.

        Many cones are added lazily, unless `kind` is given or the user has chosen the solver.
        """
        is_lazy = kind is None and _has_many_cones(program)
        kind = kind or class_of(program)
        choice = self._choice(kind)
        if is_lazy and self.config[kind] == shipped_config()[kind]:
            backend: Backend = Tangents(program, self.open, partial(self.make, choice), self.clock)
            backend.referee = Referee(self, Choice(backend.name))
            return backend
        backend = self.make(choice, program)
        if choice.name not in ("ipopt", "slsqp"):  # these claim nothing
            backend.referee = Referee(self, choice)
        return backend

    def _choice(self, kind: str) -> Choice:
        for choice in self.config[kind]:
            if is_installed(choice.name):
                return choice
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
