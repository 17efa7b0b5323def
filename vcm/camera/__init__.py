"""The base layer's encoder with nothing but NumPy and Pillow, and the package that `vcm export` makes of it."""
