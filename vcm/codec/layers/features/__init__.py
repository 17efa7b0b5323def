"""Feature layers, which each code one task network's features."""
