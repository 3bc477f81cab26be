"""The semidefinite program over whole POVMs, which serves every strategy that has no smaller one.

    maximise Σ_k Tr(A_k Π_k)  with  Σ_k Π_k = I,  Π_k ⪰ 0 within a subspace,  and Σ_k Tr(B_jk Π_k) ≤ b_j or = b_j.

The dual minimises Tr Y + λ·b with Y + Σ_j λ_j B_jk − A_k ⪰ 0 on each subspace. The last outcome is inconclusive.
A *dual* in the code is one real vector y: the `real_form` of Y, followed by λ.
"""
