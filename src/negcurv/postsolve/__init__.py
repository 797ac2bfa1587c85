"""A name that old pickles need."""
