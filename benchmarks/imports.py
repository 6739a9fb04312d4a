"""What importing hjb, and a first solve, load. `command_line` has the whole-process times."""

import subprocess
import sys

from benchmarks.harness import Row

HEAVY = {"matplotlib", "pandas", "sympy", "scipy.stats"}
CODE = {
    "import hjb": "import hjb",
    "a control solve": "import hjb; hjb.solve(hjb.model('technology-investment')).report()",
}


def rows():
    for work, code in CODE.items():
        script = f"{code}; import sys; print(*sys.modules)"
        loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
        yield Row(f"{work}: loads of {', '.join(sorted(HEAVY))}", len(HEAVY & {*loaded}), 0, "")
