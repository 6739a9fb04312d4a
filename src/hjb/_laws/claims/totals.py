"""Telling totals from claims.

A total is an amount that is the sum of a run of claims next to it. So is a claim now and then, by
accident. Two things tell them apart, and neither depends on a language: the chance of the accident
(`sums`), and whether the rest of the row is that of a claim (`labels`). The search has four steps.

1. A block at either end is tried as a summary: totals by class, or statistics of all the claims.
2. Rows with one word or pattern are tried together. They are totals if they add up.
3. The rows that remain are tried by arithmetic alone.
4. A row that is worded or laid out as a total, and does not add up, is not taken for a claim.

A row about which the evidence is divided is *doubtful*, and is for the user to settle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..table import Array
from .cells import SAMPLE
from .labels import Labels, Mask, Positions, Wording
from .runs import Runs
from .sums import TIE, UNCOMMON, UNLIKELY, Arithmetic, Ledger, Match

_MOST_PATTERNS = 200  # those with the largest amounts are tried
_SHARE = 1 / 3  # of a pattern's rows must add up; the outer of three levels may wait for the inner
_COVERED = 1 / 5  # of the file must be in their runs: real subtotals take in most claims
_LONGEST_FOOTER = 8  # rows of statistics
_MANY = 10  # claims, among which one seldom makes up a third of the sum
_MOST_WORDED = 5000  # rows; in more, the accidents that mislead the other steps do not add up
_MOST_LEVELS = 4  # at which a file may repeat its claims as totals


def find_totals(values: Array, numbers: Positions, labels: Labels) -> tuple[set[int], set[int]]:
    """Return the positions of the totals, and of the doubtful rows. `numbers` are row numbers."""
    search = _Search(values, numbers, labels)
    steps = (
        search.try_words,
        search.try_summary,
        search.try_statistics,
        search.try_patterns,
        search.try_outer_totals,
        search.try_arithmetic,
    )
    # Each find takes rows out of the sums, after which others may add up.
    while (rows := np.flatnonzero(~search.is_total)).size > 1:
        ledgers = [Ledger(order, values, search.arithmetic) for order in (rows, rows[::-1])]
        search.count_claims()
        if not any(step(ledgers) for step in steps):
            break
    search.question_twins()
    search.judge_unmatched()
    search.question_ends()
    is_open = ~search.is_total & ~search.is_counted
    doubtful = {row for row in search.doubtful if is_open[row]}
    return set(np.flatnonzero(search.is_total).tolist()), doubtful


class _Search:
    """What is known so far of each row of a file.

    Each step takes the rows that are not known to be totals, read downward and upward, and tells
    whether it found more.
    """

    def __init__(self, values: Array, numbers: Positions, labels: Labels) -> None:
        self.values, self.numbers, self.labels = values, numbers, labels
        self.arithmetic = Arithmetic(values)
        self.is_total = np.zeros(values.size, bool)
        #: The rows that a total has counted, which proves them to be claims.
        self.is_counted = np.zeros(values.size, bool)
        self.doubtful: set[int] = set()
        self._steps: set[int] = set()  # the directions in which totals were found
        self._chances: dict[int, float] = {}  # of the totals that have several parts

    def _identifiers(self, ledger: Ledger, match: Match) -> int:
        run = ledger.rows[match.start : match.position]
        return self.labels.count_identifiers(ledger.rows[match.position], run)

    def _stands_out(self, row: int) -> bool:
        labels = self.labels
        return bool(
            labels.wording[row] or labels.extends_neighbour[row] or labels.is_set_apart(row)
        )

    def _starts_group(self, ledger: Ledger, match: Match) -> bool:
        return match.start == 0 or bool(self.is_total[ledger.rows[match.start] - ledger.step])

    def _accept(self, ledger: Ledger, matches: Sequence[Match]) -> None:
        self.is_total[ledger.rows[[match.position for match in matches]]] = True
        self._steps.add(ledger.step)
        self._chances |= {ledger.rows[m.position]: m.chance for m in matches if m.parts > 1}
        for match in matches:
            # A run that starts elsewhere may be made of subtotals that are not yet found.
            if self._starts_group(ledger, match):
                self.is_counted[ledger.rows[match.start : match.position]] = True
        self.is_counted &= ~self.is_total & (self.labels.wording == Wording.NONE)

    def _question(self, ledger: Ledger, matches: Sequence[Match]) -> None:
        self.doubtful.update(ledger.rows[[match.position for match in matches]].tolist())

    def count_claims(self) -> None:
        """Mark the rows that known totals are seen to sum up, now that other totals are gone."""
        totals = np.flatnonzero(self.is_total)
        if not totals.size:
            return
        # Stretch k lies between totals k - 1 and k.
        stretch = np.cumsum(self.is_total)
        sums = np.bincount(stretch, self.values * ~self.is_total, totals.size + 1)
        above, below = (np.isclose(self.values[totals], s, 1e-9, 0) for s in (sums[:-1], sums[1:]))
        is_summed = (
            np.append(above, False) if above.sum() >= below.sum() else np.append(False, below)
        )
        is_summed |= np.isclose(self.values[totals], sums.sum(), 1e-9, 0).any()
        self.is_counted |= (
            is_summed[stretch] & ~self.is_total & (self.labels.wording == Wording.NONE)
        )

    def try_words(self, ledgers: list[Ledger]) -> bool:
        """Look for a word whose rows all add up or count the rows before them, and leave none."""
        size = ledgers[0].rows.size
        if size > _MOST_WORDED or self.is_total.any():
            return False
        for members in self.labels.by_word(ledgers[0].rows):
            for ledger, positions in zip(ledgers, (members, size - 1 - members[::-1]), strict=True):
                parts = np.diff(positions, prepend=-1) - 1
                if positions[-1] < size - 2 or not parts[0] or parts.sum() < 4:
                    continue  # one row may follow, as a grand total; and three claims prove nothing
                matches = Runs(ledger, [0], self.labels).match(positions)
                summed = [m.parts for m, n in zip(matches, parts, strict=False) if n]
                if len(matches) == parts.size and summed == parts[parts > 0].tolist():
                    self._accept(ledger, matches)
                    return True
                if (ledger.values[positions] == parts)[parts > 0].all():
                    self.doubtful.update(ledger.rows[positions].tolist())
        return False

    def try_summary(self, ledgers: list[Ledger]) -> bool:
        """Look for a last block that adds up to all that is before it, once or several times."""
        labels = self.labels
        for ledger, times in itertools.product(ledgers, range(1, _MOST_LEVELS)):
            size = ledger.rows.size
            wanted = ledger.sums[-1] / (times + 1)
            after = min(max(int(ledger.sums.searchsorted(wanted)), 1), size)
            end = min(after, after - 1, key=lambda end: abs(ledger.sums[end] - wanted))
            if not size / 2 <= end < size - 1:
                continue
            block = float(ledger.sums[-1] - ledger.sums[end]) / times
            if not (found := self.arithmetic.compare(block, float(ledger.sums[end]), size)):
                continue
            chance, is_exact = found
            rows, (last, first) = ledger.rows[end:], ledger.rows[end - 1 : end + 1]
            is_unlike = labels.pattern[first] != labels.pattern[last]
            if self.is_counted[first]:
                continue
            is_parted = abs(self.numbers[first] - self.numbers[last]) > 1
            is_telling = chance * size < UNLIKELY or (is_exact and 2 * rows.size <= end)
            claims = np.sort(ledger.rows[:end])
            if (is_unlike and all(map(self._stands_out, rows[:SAMPLE]))) or (
                is_parted and is_telling and all(labels.own_labels(r, claims) for r in rows)
            ):
                self.is_total[rows] = True
                return True
            if is_parted and is_telling:
                self.doubtful.update(rows.tolist())
        return False

    def try_statistics(self, ledgers: list[Ledger]) -> bool:
        """Look for last rows that give the sum, mean, count and so on of all that is before."""
        labels = self.labels
        for ledger in ledgers:
            size, first = ledger.rows.size, ledger.rows.size
            while first > max(size - _LONGEST_FOOTER, 2):
                row = ledger.rows[first - 1]
                if self.is_counted[row] or labels.count_identifiers(row, ledger.rows[: first - 1]):
                    break
                first -= 1
            for end, found in ledger.statistics(first):
                rows, claims = ledger.rows[end:], np.sort(ledger.rows[:end])
                if set(found) == {"sum"}:
                    continue  # the other steps judge a sum alone
                chance = math.prod(found.values())
                has_sum = "sum" in found or self.is_total[claims[-1] + 1 : rows.min()].any()
                is_named = all(labels.own_labels(row, claims) for row in rows)
                is_apart = all(map(self._stands_out, rows))
                is_named_and_apart = is_named and any(map(self._stands_out, rows))
                if (
                    chance < UNLIKELY / _LONGEST_FOOTER
                    or (is_apart and chance < UNCOMMON)
                    or (has_sum and end > 2 and (is_apart or is_named_and_apart))
                    or (has_sum and end > 2 and is_named and chance < TIE**2)
                    or ({"sum", "mean"} <= set(found) and chance < UNCOMMON)
                ):
                    self.is_total[rows] = True
                    return True
                if is_apart and is_named and labels.cells(rows[0])[0]:
                    self.doubtful.update(rows.tolist())
        return False

    def try_patterns(self, ledgers: list[Ledger]) -> bool:
        """Look for totals among the rows of each pattern in turn."""
        rows = ledgers[0].rows
        groups = self._by_pattern(rows)
        jumps = np.flatnonzero(np.diff(self.numbers[rows]) > 1) + 1
        if 2 * jumps.size >= rows.size and not self.is_total.any():
            jumps = jumps[:0]  # double spacing
        gaps = [0, *jumps.tolist()], [0, *(rows.size - jumps[::-1]).tolist()]
        for members in groups:
            first = rows[members[0]]
            is_usual = 2 * members.size > rows.size and not self._stands_out(first)
            tries = [
                (ledger, Runs(ledger, starts, self.labels).match(positions))
                for ledger, starts, positions in zip(
                    ledgers, gaps, (members, rows.size - 1 - members[::-1]), strict=True
                )
                if positions[0] or not is_usual
            ]
            tries.sort(key=lambda found: -sum(min(match.parts, 2) for match in found[1]))
            for ledger, matches in tries[:1]:
                if matches and self._are_totals(ledger, matches, members.size, len(groups)):
                    self._accept(ledger, matches)
                    return True
        return False

    def _by_pattern(self, rows: Positions) -> list[Positions]:
        """Return the positions in `rows` by pattern, the likeliest totals first."""
        labels, patterns = self.labels, self.labels.pattern[rows]
        if (patterns == patterns[0]).all():
            return []
        order = np.argsort(patterns, kind="stable")
        order = order[~self.is_counted[rows[order]]]
        groups = np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1) if order.size else []

        def rank(group: Positions) -> tuple[float, int, int]:
            row = rows[group[0]]
            filled = sum(map(bool, labels.cells(row)))
            return -self.values[rows[group]].max(), -int(labels.wording[row]), filled

        return sorted(groups, key=rank)[:_MOST_PATTERNS]

    def _are_totals(self, ledger: Ledger, matches: list[Match], size: int, tried: int) -> bool:
        """Judge the matches among the `size` rows of one of `tried` patterns."""
        row = ledger.rows[matches[0].position]
        wording = self.labels.wording[row]
        if wording == Wording.FORMULA:
            return True
        several = [match for match in matches if match.parts > 1]
        covered = sum(match.parts + 1 for match in matches) / ledger.rows.size
        if len(matches) < _SHARE * size or (covered < _COVERED and wording < Wording.WORD):
            # These are claims, but a total may hide among them.
            rare = [match for match in several if match.chance * size * tried < UNLIKELY / 10]
            self._question(ledger, [m for m in rare if not self._identifiers(ledger, m)])
            return False
        chance = tried * math.prod(min(m.chance * size / len(matches), 1.0) for m in several)
        identifiers = min(self._identifiers(ledger, match) for match in matches[:SAMPLE])
        if wording == Wording.WORD and (several or not identifiers):
            return True
        if identifiers:
            if len(several) > 1 and chance < UNLIKELY**2:
                return True
            is_grand = matches[-1].parts == ledger.rows.size - 1 and self.labels.is_set_apart(row)
            if identifiers == 1 and several and (is_grand or chance < UNLIKELY):
                self._question(ledger, matches)
            return False
        if not self._stands_out(row):  # perhaps claims with a remark, or with a cell left empty
            if len(several) > 1 and len(matches) == size and chance < UNCOMMON:
                return True
            if chance < UNLIKELY:
                self._question(ledger, matches)
            return False
        if not several:  # groups of one claim each, unless these are ties
            ends = {match.position + 1 for match in matches} | {1} if covered > 0.5 else set()
            are_whole = all(m.start in ends or self._starts_group(ledger, m) for m in matches)
            is_expected = size > 1 or self.is_total.any() or ledger.rows.size == 2
            return len(matches) == size and bool(is_expected) and are_whole
        if chance >= 1 and matches[0].start:
            return False
        # One match of round figures, in a row with no word of its own, may be a claim with no year.
        is_sure = chance < UNCOMMON or len(several) > 1 or covered > 1 - _COVERED
        is_exact = all(match.is_exact for match in matches)
        claims = np.sort(ledger.rows[: matches[0].position])
        if is_sure or (is_exact and self.labels.own_labels(row, claims)):
            return True
        if is_exact:
            self._question(ledger, matches)
        return False

    def try_outer_totals(self, ledgers: list[Ledger]) -> bool:
        """Look right after each total for a total of several groups."""
        for ledger in (ledger for ledger in ledgers if ledger.step in self._steps):
            rows = ledger.rows
            starts = 1 + np.flatnonzero(self.is_total[rows[1:] - ledger.step])
            positions = starts[self.is_counted[rows[starts - 1]] & ~self.is_counted[rows[starts]]]
            matches = Runs(ledger, [0, *starts.tolist()], self.labels).match(positions)
            matches = [match for match in matches if self._starts_group(ledger, match)]
            matches = [match for match in matches if not self._identifiers(ledger, match)]
            claims = np.flatnonzero(self.is_counted)
            named = [m for m in matches if self.labels.own_labels(rows[m.position], claims)]
            if named := named or [match for match in matches if match.chance < UNCOMMON]:
                self._accept(ledger, named)
                return True
            self._question(ledger, [match for match in matches if match.parts > 1])
        return False

    def try_arithmetic(self, ledgers: list[Ledger]) -> bool:
        """Look for totals that are laid out as the claims are."""
        if self.is_counted[ledgers[0].rows].all():
            return False
        # A total by formula or in words that does not add up yet would spoil every sum.
        is_worded = self.labels.wording > Wording.NONE
        for ledger in ledgers:
            worded = ledger.rows[is_worded[ledger.rows]][:SAMPLE].tolist()
            plain = ledger.without(is_worded) if worded else ledger
            # A pivot table has subtotals above their claims, and the grand total below them all.
            for inner, outer in ((plain, worded), (plain.without_first(), plain.rows[:1].tolist())):
                matches = inner.nested_totals()
                claims = np.delete(inner.values, [match.position for match in matches])
                checks = [
                    (found[0], row)
                    for row in (outer if matches else ())
                    if (
                        found := self.arithmetic.compare(
                            self.values[row], claims.sum(), claims.size
                        )
                    )
                ]
                if matches and (checks or inner is plain):
                    chance, grand = min(checks, default=(1.0, None))
                    if self._are_nested_totals(inner, matches, chance, grand):
                        self._accept(inner, matches)
                        self.is_total[[row for _, row in checks]] = True
                        return True
            self._question_leading(plain)
        return False

    def _are_nested_totals(
        self, ledger: Ledger, matches: list[Match], chance: float, grand: int | None
    ) -> bool:
        """Judge totals that sum up a whole ledger, and that the row `grand` may sum up in turn."""
        labels, positions = self.labels, [match.position for match in matches]
        rows, claims = ledger.rows[positions], np.sort(np.delete(ledger.rows, positions))
        several = sum(match.parts > 1 for match in matches) + (grand is not None)
        if self.is_counted[rows].any():
            return False
        own = [labels.own_labels(row, claims) for row in rows[:SAMPLE]]
        if len(own) > 1 and set.intersection(*own):  # one word marks them all
            return True
        if not several:
            return False
        tied = {ledger.values[match.position] for match in matches if match.parts == 1}
        chance *= TIE ** len(tied) * math.prod(m.chance for m in matches if m.parts > 1)
        identifiers = [self._identifiers(ledger, match) for match in matches[:SAMPLE]]
        is_confirmed = grand is not None and self._stands_out(grand)
        if (chance < UNLIKELY or is_confirmed) and 2 * np.count_nonzero(identifiers) < len(own):
            return True
        if chance < UNLIKELY and (several > 1 or (identifiers[0] == 1 and claims.size > 2)):
            self._question(ledger, matches)
        if any(identifiers) or (chance > UNCOMMON and not all(m.is_exact for m in matches)):
            return False
        is_bare = all(map(labels.is_blank, rows[:SAMPLE]))
        if len(matches) == 1:  # among round figures a sum of two is commonplace: 100, 200, 300
            is_telling = matches[0].parts > 2 or bool(self.is_total.any())
        else:
            is_telling = chance < UNCOMMON or (several > 1 and not is_bare)
        if is_telling and (all(own) or (is_bare and len(matches) == 1)):
            return True
        if is_telling:
            self._question(ledger, matches)
        return False

    def _question_leading(self, ledger: Ledger) -> None:
        """Question subtotals of the first groups, where the last group has none."""
        matches = ledger.leading_totals()
        rows = ledger.rows[[match.position for match in matches]]
        if not matches or self.is_counted[rows].any() or self._identifiers(ledger, matches[0]):
            return
        is_named = self.labels.is_group(ledger.rows[: matches[0].position], rows[0]) and bool(
            self.labels.own_labels(rows[0], np.setdiff1d(ledger.rows, rows))
        )
        chance = math.prod(match.chance for match in matches)
        is_long = sum(match.parts for match in matches) > 2
        if (is_long and chance < UNLIKELY / 10) or (is_named and matches[0].is_exact):
            self._question(ledger, matches)

    def question_twins(self) -> None:
        """Question totals that are labelled just as claims are, unless they cannot be accidents."""
        if not self.is_total.any() or self.values.size > _MOST_WORDED:
            return
        names = ["\0".join(self.labels.cells(row)).rstrip("\0") for row in range(self.values.size)]
        of_claims = set(itertools.compress(names, ~self.is_total))
        twins = [row for row in np.flatnonzero(self.is_total).tolist() if names[row] in of_claims]
        twins = [row for row in twins if not self.labels.wording[row]]
        if len(of_claims) > 1 and math.prod(self._chances.get(row, 1) for row in twins) > UNLIKELY:
            self.is_total[twins] = False
            self.doubtful.update(twins)

    def judge_unmatched(self) -> None:
        """Settle the rows that look like totals and do not add up."""
        labels = self.labels
        self.is_total |= labels.wording == Wording.FORMULA
        others = np.flatnonzero(labels.wording == Wording.NONE)
        is_like_totals = self._like_totals()
        is_suspect = is_like_totals | self._after_last_total()
        if 2 * others.size >= self.values.size:  # on most rows, "Total" is a kind of claim
            is_suspect |= labels.wording == Wording.WORD
        mentions = np.flatnonzero(labels.wording == Wording.MENTION)
        apart = [self.is_total[row] or labels.is_set_apart(row) for row in mentions[:SAMPLE]]
        is_suspect[mentions] |= 2 * sum(apart) > len(apart)  # or else it is "Total loss"
        for row in np.flatnonzero(is_suspect & ~self.is_total & ~self.is_counted).tolist():
            at = int(others.searchsorted(row))
            is_outside = at in (0, others.size)
            if labels.count_identifiers(row, others[max(at - 1, 0) :][:1]):
                is_large = is_outside and 2 * self.values[row] > self.values[others].sum()
                if is_large and labels.wording[row] == Wording.WORD:
                    self.doubtful.add(row)
            elif labels.wording[row] == Wording.WORD and (is_outside or labels.is_set_apart(row)):
                self.is_total[row] = True
            elif (
                labels.wording[row] == Wording.WORD
                or is_like_totals[row]
                or labels.is_set_apart(row)
            ):
                self.doubtful.add(row)

    def question_ends(self) -> None:
        """Question a large first or last row that is unlike the claims: a total that is stale."""
        rows = np.flatnonzero(~self.is_total)
        for row, others in ((rows[0], rows[1:]), (rows[-1], rows[:-1])) if rows.size > 3 else ():
            share = 0.5 if others.size >= _MANY else 1.0
            is_large = self.values[row] >= share * self.values[others].sum() > 0
            is_unlike = is_large and self.labels.is_set_apart(row)
            if is_unlike and self.labels.is_blank(
                row
            ):  # a group may be named on its first row only
                is_unlike = self.labels.pattern[row] not in self.labels.pattern[others]
            if is_unlike and not self.labels.count_identifiers(row, others):
                self.doubtful.add(int(row))

    def _like_totals(self) -> Mask:
        """Mark the rows of patterns that are mostly those of totals, and of no proven claim."""
        pattern = self.labels.pattern
        found = np.zeros(pattern.size, bool)
        for each in np.unique(pattern[self.is_total]):
            has_it = pattern == each
            is_usual = 2 * np.count_nonzero(has_it & ~self.is_total) > (~self.is_total).sum()
            if self.is_total[has_it].mean() >= _SHARE and not is_usual:
                found |= has_it & ~self.is_counted[has_it].any()
        return found

    def _after_last_total(self) -> Mask:
        """Mark the few rows that trail the last claim and its total: a tax, a reserve, a check."""
        found = np.zeros(self.values.size, bool)
        last = np.flatnonzero(self.is_counted)[-1:]
        if last.size and found.size - last[0] < 3 * _LONGEST_FOOTER:
            found[last[0] :] = self.is_total[last[0] :].any()
        return found
