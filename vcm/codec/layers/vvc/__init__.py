"""A picture for people in VVC, and its learned post-filters."""
