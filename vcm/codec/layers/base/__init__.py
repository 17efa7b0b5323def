"""The base layer, which serves any network."""
