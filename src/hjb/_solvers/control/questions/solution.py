"""The methods of a `ControlSolution` that ask what a policy does."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hjb._errors import InputError, collect_warnings
from hjb._results import Estimate, Solution
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.adapt.distant import Stretch, stretches
from hjb._solvers.inherited import aimed_quantity
from hjb._statements import keys
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import QUESTIONS, read_question
from hjb._statements.requests import Report, Settings

if TYPE_CHECKING:
    import pandas as pd

    from hjb._solvers.control.questions.asking import Asker


def _solve_again(problem: ControlProblem, settings: Settings) -> Approximation:
    from hjb._solvers import solve_with

    return solve_with(problem, settings)._found


class Questions(Solution):
    """Each follows the optimal policy, or your own `policy` with the rules of `simulate`."""

    problem: ControlProblem
    _found: Approximation

    @functools.cached_property
    def _asker(self) -> "Asker":
        from hjb._solvers.control.questions.asking import Asker

        return Asker(self._found, _solve_again)

    @functools.cached_property
    def _askers(self) -> list["Asker"]:
        """One for each cutoff of the small jumps, if there are Levy densities."""
        from hjb._solvers.control.questions.asking import Asker

        return [Asker(level, _solve_again) for level in self._found.cutoffs]

    def _further(self, point: Mapping[str, Any]) -> list[Stretch]:
        """Return the solves that hold the policy far from the window, at the other coordinates."""
        with collect_warnings(self.warnings):
            # The questions are loaded only if a solve is needed, which is seldom.
            return stretches(self._found, point, lambda window: self._asker.elsewhere(window))

    @aimed_quantity
    def _ask(
        self, of: str, options: Mapping[str, Any], rough: float | None = None, /, **at: Any
    ) -> Estimate:
        needed, optional = self.problem._check_options(of, options)
        keys.table(at, "", (*needed, *optional), needed)
        with collect_warnings(self.warnings):
            if of == "switches":
                from hjb._solvers.control.questions.edges import control_switches

                return control_switches(self._asker, keys.identifier(options["name"], "name"), at)
            if of == "atoms" and not at.keys() & set(self.problem.process.names):
                return self._all_atoms(options, at.get("regime"))[1]
            if self._askers:
                from hjb._solvers.control.questions.small_jumps import ask_in_the_limit

                return ask_in_the_limit(self._found, self._askers, of, options, at)
            return self._asker.ask(read_question(self.problem, of, options), at, rough)

    def expectation(
        self,
        *,
        running: Any = None,
        exit: Any = None,
        stop: Any = None,
        terminal: Any = None,
        actions: Mapping[str, Any] | None = None,
        discount: Any = None,
        horizon: Any = None,
        policy: Mapping[str, Any] | None = None,
        **at: Any,
    ) -> Estimate:
        """Return the expected total of these payoffs, in place of the problem's own.

        Parameters
        ----------
        running, exit, stop, terminal : coefficient, optional
            Paid for each unit of time, on leaving through a finite end, on stopping, and at the
            horizon. So ``running=1`` is the expected time, and ``stop=1`` the chance of stopping.
        actions : mapping, optional
            By name, what is paid for each unit of a singular control, or for each impulse.
        discount : coefficient, optional
            0 by default.
        horizon : float, optional
            Cuts the paths short, and leaves the policy as it is.
        policy : mapping, optional
            Your own, as for `simulate`.

        Raises
        ------
        SolveError
            If the expectation is infinite.
        """
        options = {"running": running, "exit": exit, "stop": stop, "terminal": terminal}
        options |= {"actions": actions, "discount": discount, "horizon": horizon, "policy": policy}
        return self._ask("expectation", options, **at)

    def policy_value(self, policy: Mapping[str, Any], **at: Any) -> Estimate:
        """Return the problem's value under your own `policy`, to the tolerance.

        Under a long-run average it is that average, and under mean-variance that objective.
        """
        return self._ask("policy_value", {"policy": policy}, **at)

    def density(
        self, *, start: Any = None, after: Any = None, policy: Any = None, **at: Any
    ) -> Estimate:
        """Return the stationary density, or that of the paths that have not ended `after` a time.

        `start` maps each state, and perhaps ``t`` and ``regime``, to where the process begins.
        Without ``regime`` among the points, the density is the sum over the regimes.

        Raises
        ------
        SolveError
            If there is no stationary law, or more than one.
        """
        return self._ask("density", {"start": start, "after": after, "policy": policy}, **at)

    def atoms(self, *, start: Any = None, after: Any = None, policy: Any = None, **at: Any) -> Any:
        """Return the points that carry mass in the law of one state, or of whole numbers.

        Returns
        -------
        DataFrame or Estimate
            A row for each, with the states, the mass as ``value``, and ``error``. If points are
            given, the mass at each of them.
        """
        options = {"start": start, "after": after, "policy": policy}
        masses = self._ask("atoms", options, **at)
        if self.problem.process.names[0] in at:
            return masses
        table = masses.to_frame()
        for k, (name, x) in enumerate(self._all_atoms(options, at.get("regime"))[0].items()):
            table.insert(k, name, x, allow_duplicates=True)
        return table

    def _all_atoms(self, options: Mapping[str, Any], regime: Any) -> tuple[Any, Estimate]:
        self.problem._check_one_regime(regime)
        if self.problem.process.densities:
            raise InputError(
                "atoms cannot be listed with a Levy density. Give at, for the mass of a point."
            )
        key = repr((sorted((k, v) for k, v in options.items() if v is not None), regime))
        with self._lock, collect_warnings(self.warnings):
            if key not in self._asker.listed:
                question = read_question(self.problem, "atoms", options)
                # The options are kept, since the key holds the addresses of their functions.
                self._asker.listed[key] = self._asker.atoms(question, regime), options
        return self._asker.listed[key][0]

    def long_run(
        self, *, running: Any = None, actions: Any = None, start: Any = None, policy: Any = None
    ) -> Estimate:
        """Return the stationary average, for each unit of time, of payoffs as in `expectation`."""
        options = {"running": running, "actions": actions, "start": start, "policy": policy}
        return self._ask("long_run", options)

    def switches(self, name: str, **at: Any) -> Estimate:
        """Return the sorted inner points where a control jumps, or reaches or leaves a bound.

        It needs one state, and takes ``t`` and ``regime``. Only where the process continues is a
        control in force.
        """
        return self._ask("switches", {"name": name}, **at)

    def free_boundary(self, along: str, within: Any, **at: Any) -> "pd.DataFrame":
        """Return the free boundaries of several states as curves.

        The arguments are those of `thresholds`, with a list of values for another state.

        Returns
        -------
        DataFrame
            A row for each point of a boundary: the states, the ``error`` of the state `along`,
            the ``action``, and the ``side`` on which it is taken, ``"above"`` or ``"below"``.
        """
        import pandas as pd

        from hjb._solvers.control.questions.edges import lines_of

        process, actions = self.problem.process, self.problem.terms.action_names
        needed, optional = self.problem._check_options(
            "thresholds", {"along": along, "within": within}
        )
        if self.problem._threshold_state() is not None:
            raise InputError("free_boundary needs several continuous states. Use thresholds.")
        keys.table(at, "", (*needed, *optional), needed)
        shown, rows = [*process.names, *(name for name in optional if name in at)], []
        with self._lock, collect_warnings(self.warnings):
            for line, found in lines_of(self._asker, along, within, at, sharp=False):
                regime = process.regimes[line.at["regime"]] if process.regimes else None
                for position, error, label in zip(*found, strict=True):
                    point = {**line.at, "regime": regime, process.names[line.axis]: position}
                    side = "above" if label > 0 else "below"
                    rows.append([*(point[n] for n in shown), error, actions[abs(label) - 1], side])
        return pd.DataFrame(rows, columns=[*shown, "error", "action", "side"])

    @property
    def reports(self) -> Sequence[Report]:
        """What `report` computes. One that lists the atoms has the points that it found."""
        return [self._located(report) for report in super().reports]

    def _located(self, report: Report) -> Report:
        name = self.problem.process.names[0]
        if report.of != "atoms" or name in report.at:
            return report
        points, _ = self._all_atoms(report.options, report.at.get("regime"))
        return dataclasses.replace(report, at={**report.at, **points})

    def _compute(self, report: Report) -> Estimate:
        if report.of in (*QUESTIONS, "switches"):
            return self._ask(report.of, report.options, **report.at)
        return super()._compute(report)
