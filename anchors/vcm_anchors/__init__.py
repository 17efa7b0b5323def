"""Codecs to compare against. Each registers under the `vcm.codecs` entry point."""
