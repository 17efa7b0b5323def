"""Inter coding of wavelet coefficients: motion search, motion compensation and residual coding."""
