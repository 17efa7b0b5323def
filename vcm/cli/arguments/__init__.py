"""The arguments of each group of commands. Nothing heavy is imported here."""
