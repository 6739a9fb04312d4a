"""The best decisions at many points at once.

`closed_form` gives them at once where the tree allows. Otherwise,
`search` is the cheap local search that every iteration uses. `branch` checks its result by branch
and bound, finishes with `newton` on a kink, and bounds what may still have been missed.
"""
