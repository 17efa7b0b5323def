"""Dataset, encode, bytes, decode, network, metric: one line for every codec."""
