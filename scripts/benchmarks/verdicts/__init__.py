"""Two judges of what a run claims: one for saddles, and one for the success of a fit."""
