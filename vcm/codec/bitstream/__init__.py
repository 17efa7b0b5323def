"""Containers and uses: bytes only, and no torch."""
