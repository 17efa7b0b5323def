"""The earlier picture layer, which stored streams still name."""
