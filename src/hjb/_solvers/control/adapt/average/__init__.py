"""The long-run average g and its relative value h: ``max over actions of (f + L h - g) = 0``.

Coarse solves find where the process settles. The methods on grids then solve for one unknown that
holds both g and h, as `Average` says, and their answer is split into the two again.
"""
