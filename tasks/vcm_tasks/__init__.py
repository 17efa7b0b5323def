"""Task networks. Each registers under the `vcm.networks` entry point."""
