"""Lists the benchmarks, or runs one: python -m benchmarks [NAME [arguments]]"""

import ast
import runpy
import sys
import textwrap
from pathlib import Path


def summaries(folder=Path(__file__).parent):
    """By name, for each module that runs as a script. None is imported, so none can fail here."""
    found = {}
    for path in sorted(folder.glob("[!_]*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        conditions = (ast.unparse(node.test) for node in module.body if isinstance(node, ast.If))
        if "__name__ == '__main__'" in conditions:
            found[path.stem] = (ast.get_docstring(module) or "").split("\n\n")[0]
    return found


def main():
    known = summaries()
    name = sys.argv[1] if sys.argv[1:] else "--help"
    if name in known:
        del sys.argv[0]
        runpy.run_module(f"benchmarks.{name}", run_name="__main__", alter_sys=True)
    elif name in ("-h", "--help"):
        print("python -m benchmarks NAME [arguments]   (NAME --help lists the arguments)\n")
        width = max(map(len, known)) + 2
        for name, summary in known.items():
            print(textwrap.fill(f"{name:{width}}{summary}", 100, subsequent_indent=" " * width))
    else:
        sys.exit(f"There is no benchmark {name!r}. Choose from: {', '.join(known)}.")


if __name__ == "__main__":
    main()
