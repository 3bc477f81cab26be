"""The semidefinite program of unambiguous discrimination (paper, section II), scaled for accuracy.

With the reciprocal states, at unit length, as the columns of R, the problem and its dual are

    maximise c·x  with  S = I − R diag(x) R† ⪰ 0  and  x ≥ 0,
    minimise Tr Z  with  Z ⪰ 0  and  z = diag(R† Z R) − c ≥ 0.

Every x lies in [0, 1] and the optimum between max(c) and sum(c), however close to dependent the states are.
"""
