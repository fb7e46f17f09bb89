"""The command that lists and runs the benchmarks, and the comparison of two checkouts."""

import re
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import main, summaries

ROOT = Path(__file__).parents[1]
# A package with the names that the models import, whose solver always answers 7.
STAND_IN = """
from types import SimpleNamespace
import pyomo.environ as pyo

ChanceConstraint = lambda **given: None
GaussianMixture = Scenarios = evaluate = expectation = lambda *given: None
RandomParam = lambda index, distribution: pyo.Param(index, initialize=1)

@pyo.SolverFactory.register("ccp_mixture")
class Solver:
    def solve(self, model, **given):
        print("a solver's chatter")
        return SimpleNamespace(chance=SimpleNamespace(termination="optimal", objective=7))
"""


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["benchmarks", *map(str, arguments)])
        main()
        return capsys.readouterr().out

    return run


def test_the_list_names_benchmarks_and_not_what_they_share(command):
    listed = command()
    assert re.search(r"^startup +What a small model costs", listed, re.M)
    assert not re.search(r"^common", listed, re.M)


def test_a_new_file_needs_no_registration(tmp_path):
    script = '"""Brief.\n\nMore."""\nimport absent\nif __name__ == "__main__":\n    pass\n'
    (tmp_path / "new.py").write_text(script)
    (tmp_path / "shared.py").write_text('"""No script."""\n')
    assert summaries(tmp_path) == {"new": "Brief."}


def test_an_unknown_name_is_answered_with_the_known_ones(command):
    with pytest.raises(SystemExit, match=r"no benchmark 'common'.*startup"):
        command("common")


@pytest.mark.parametrize("name", summaries())
def test_each_benchmark_loads_and_explains_itself(name, command, capsys):
    with pytest.raises(SystemExit) as ended:
        command(name, "--help")
    assert ended.value.code == 0
    assert capsys.readouterr().out.startswith("usage:")


def test_the_docs_name_only_benchmarks_that_exist():
    text = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    named = set(re.findall(r"python -m benchmarks[ .]([a-z]\w*)", text))
    assert "startup" in named
    assert named <= set(summaries())


def test_the_other_side_runs_the_other_package(command, tmp_path, capsys):
    (tmp_path / "pyomo_chance").mkdir()
    (tmp_path / "pyomo_chance" / "__init__.py").write_text(STAND_IN)
    with pytest.raises(SystemExit, match="objectives differ on mixture"):
        command("against_release", "mixture", "--other", tmp_path, "--rounds", 1, "--seconds", 0)
    name, runs, *_, ours, theirs = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert (name, runs, theirs) == ("mixture", "1", "7")
    assert float(ours) < 0  # all costs are negative


def test_a_folder_without_the_package_is_refused(command, tmp_path):
    with pytest.raises(SystemExit, match="holds no pyomo_chance"):
        command("against_release", "--other", tmp_path)
