"""Constraints on the inputs: moving points inside, and spreading a design there."""
