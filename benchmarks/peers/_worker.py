"""Run one package on one work, in that package's environment, and print the results as JSON.

``ladder PACKAGE WORK CLOCK`` times every setting, warm, until two in a row are accurate enough.
``once PACKAGE WORK METHOD INDEX`` solves once, for the caller to time.
"""

import importlib
import json
import sys
import time


def entries(package, work):
    return importlib.import_module(f"benchmarks.peers.with_{package.lower()}").ENTRIES[work]


def once(package, work, method, index):
    prepare, settings = entries(package, work)[method]
    prepare(settings[int(index)])()


def ladder(package, work, clock):
    from importlib.metadata import version

    from benchmarks.peers.contests import CONTESTS

    now, contest = getattr(time, clock), CONTESTS[work]
    for method, (prepare, settings) in entries(package, work).items():
        good = 0
        for index, setting in enumerate(settings):
            solve, times = prepare(setting), []
            # The shortest run counts, since the first may load or compile.
            while len(times) < 2 or (sum(times[1:]) < 0.3 and len(times) < 500):
                start = now()
                answer = solve()
                times.append(now() - start)
            error = max(abs(float(a) - b) for a, b in zip(answer, contest.truth, strict=True))
            stated = float(answer.error.max()) if hasattr(answer, "error") else None
            run = {"package": f"{package} {version(package)}", "method": method, "index": index}
            run |= {"setting": str(setting), "seconds": min(times), "error": error}
            print(json.dumps(run | {"stated": stated}), flush=True)
            good = good + 1 if max(error, stated or 0) <= contest.accuracy else 0
            if good == 2:
                break


if __name__ == "__main__":
    {"ladder": ladder, "once": once}[sys.argv[1]](*sys.argv[2:])
