"""The weighted sum of the submodels, and what is read from it."""
