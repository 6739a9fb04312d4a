"""What a fixed policy does: expectations, and the law of the state.

Under a policy, a `Scheme` is a Markov chain with the generator L (Kushner and Dupuis). An
expectation solves ``(r - L) w = f``, and a law solves the transposed equation. So the mass of a law
is conserved exactly, and its averages are those of the expectations.

`feedback` and `optimal` give the policy, and `chain` its equations on a mesh. `expectation` and
`law` are the two kinds of `Measure` of a chain. `design` finds axes and cuts that suit a measure,
and `answer` refines them and adds the error of the policy.
"""
