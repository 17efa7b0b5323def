"""The wavelet transform, the entropy model of its subbands, and the coder of their coefficients."""
