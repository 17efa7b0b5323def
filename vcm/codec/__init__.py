"""The layered codec: container, entropy coding, integer prior and the layers."""
