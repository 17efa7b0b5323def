"""From frames to streams and back, and the one route from a task to the layer that serves it."""
