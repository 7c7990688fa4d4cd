"""The prior: a weighted ℓ₁ norm of the DCT of every patch, steered along the image's edges.

The sliding DCT is that of Guleryuz (2006), the steering that of Freeman and Adelson (1991), and the
weights are those of reweighted ℓ₁ (Candès, Wakin and Boyd 2008), averaged over similar patches as
in non-local means (Buades, Coll and Morel 2005). A series is turned into local principal
components, as in locally low-rank models (Trzasko and Manduca 2011).
"""
