"""Where an evaluation's work runs: on this machine's cores, or on a Ray cluster."""
