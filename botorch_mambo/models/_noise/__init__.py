"""Noise that depends on the input: a GP of its log variance, and the test of whether it varies."""
