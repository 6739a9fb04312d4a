"""What the methods share on the way to an answer with an error.

A method takes a `Goal` and returns an `Approximation`. Those on grids get there through
`refinement.refine`, and check their cuts by `truncation.Check`. `one_state` designs an axis and
locates thresholds on it, and `tensor` designs a grid of any dimension from the adjoint.
"""
