"""The trained parts: layers, heads and decoders."""
