"""The alternating optimisation of Magbool et al. Numbers in brackets are their equations.

`_solver` hands the drops to `_parallel`, which runs `_algorithm` on each `_drop`. After `_repair`,
an iteration is a step of `_morphing` and the two of `_steps`. These two maximise a `_surrogate`, by
`_conic`, `_integer` or `_atom_search`.
"""
