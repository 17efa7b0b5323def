"""Types, errors, interfaces, specs and the registry: what every other package shares."""
