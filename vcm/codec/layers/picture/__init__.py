"""The learned picture for people, alone or as the enhancement layer on the base."""
