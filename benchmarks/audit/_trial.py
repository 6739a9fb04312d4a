"""Solve one seeded case, and judge its answers against the truth."""

import importlib
import re
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

import hjb
from benchmarks.harness import Case
from hjb._statements.studies import STUDIES

#: Quantities that the tolerance does not bind: they only aim at a multiple of it.
AIMED = ("thresholds", "derivative", "control", "retention", "interval", *STUDIES)
AIMED += ("expectation", "density", "atoms", "long_run", "switches")
#: So do these, of a mean-variance problem.
MOMENTS = ("mean", "variance")
#: Below this, the solvers promise an absolute error only.
NIL = 1e-200


@dataclass
class Outcome:
    """What became of a case. `faults` maps each kind of fault to its first instance.

    The kinds are ``outside`` (its tolerance), ``uncovered`` (by its stated error), ``refused``
    (a `SolveError`, or out of time) and ``crashed`` (any other exception). `declined` is the
    message for a combination that is not supported, which is no fault.
    """

    module: str
    seed: int
    family: str = "not drawn"
    seconds: float = 0.0
    numbers: int = 0
    covered: int = 0
    overestimates: list[float] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    declined: str = ""

    def count(self, covered: bool, detail: str) -> None:
        """Count one check of a number whose truth is not known."""
        self.numbers, self.covered = self.numbers + 1, self.covered + bool(covered)
        if not covered:
            self.faults.setdefault("uncovered", detail)


class OutOfTime(BaseException):
    """Not an `Exception`, so that no solver can catch it."""


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """Limit processor time rather than wall time, so that a busy machine changes no verdict."""

    def stop(*_: object) -> None:
        raise OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    if not left:  # Python drops an exception that is raised in a finaliser
        raise OutOfTime


def draw(module: str, seed: int) -> Case:
    return importlib.import_module(f"benchmarks.audit.{module}").draw(np.random.default_rng(seed))


def family_of(case: Case, module: str) -> str:
    """Return the case's family, without the module's name in front."""
    return re.sub(rf"(?i)^{module}\W+", "", case.family)


def run(module: str, seed: int, limit: float) -> Outcome:
    outcome, start = Outcome(module, seed), time.process_time()
    try:
        # A module draws a case with its truth, or else makes the whole trial itself.
        trial = getattr(importlib.import_module(f"benchmarks.audit.{module}"), "trial", None)
        if trial is None:
            case = draw(module, seed)
            outcome.family = family_of(case, module)
        with cpu_limit(limit), warnings.catch_warnings():
            warnings.simplefilter("ignore", hjb.HJBWarning)
            warnings.simplefilter("error", RuntimeWarning)
            if trial is None:
                judge(case, hjb.solve(case.problem).report(), outcome)
            else:
                trial(seed, outcome)
    except OutOfTime:
        outcome.faults["refused"] = f"no answer in {limit:g} s"
    except hjb.SolveError as error:
        outcome.faults["refused"] = str(error)
    except Exception as error:
        outcome.faults["crashed"] = f"{type(error).__name__}: {error}"
    outcome.seconds = time.process_time() - start
    return outcome


def judge(case: Case, answers: dict[str, hjb.Estimate], outcome: Outcome) -> None:
    """Count the numbers of `answers`, and record their faults in `outcome`."""
    settings = case.problem.settings
    quantity = {report.name: report.of for report in case.problem.all_reports}
    for name, truth in case.truth.items():
        true, found = np.ravel(np.asarray(truth, dtype=float)), answers[name]
        outcome.numbers += max(len(true), len(found))
        if len(true) != len(found):
            for fault in ("outside", "uncovered"):
                outcome.faults.setdefault(fault, f"{name} is {found}, not {true}")
            continue
        finite = np.isfinite(true) & np.isfinite(found.value)
        same = (true == found.value) | (np.isnan(true) & np.isnan(found.value))
        size = np.where(finite, np.abs(true), 0)
        miss = np.abs(np.subtract(found.value, true, out=np.where(same, 0, np.inf), where=finite))
        doubt = case.doubt * size
        covered = miss <= np.where(finite, found.error + doubt, 0)
        if quantity[name] in AIMED + MOMENTS * (case.problem.kind == "control"):
            # Missing an aim is allowed, but only if the stated error admits it.
            aim = settings.tol**0.5 / 10 if quantity[name] == "control" else 100 * settings.tol
            within = covered | (miss <= aim * size + doubt)
        else:
            # Nothing but 0 is within a relative tolerance of 0; there the stated error must hold.
            within = (miss <= settings.atol + settings.tol * size + doubt) | covered & (size < NIL)
        outcome.covered += int(covered.sum())
        # Where both errors are below the doubt about the truth, their ratio cannot be measured.
        measurable = (size > 0) & (np.maximum(miss, found.error) > doubt)
        least = np.maximum(doubt, np.spacing(size))
        outcome.overestimates += list(found.error[measurable] / np.maximum(miss, least)[measurable])
        for fault, good in (("outside", within), ("uncovered", covered)):
            for i in np.flatnonzero(~good)[:1]:
                outcome.faults.setdefault(
                    fault,
                    f"{name}[{i}] = {true[i]:.9g} is out by {miss[i]:.1e}; "
                    f"stated {found.error[i]:.1e}, tol {settings.tol:.1e}",
                )
