"""The record of a run, and the table of observations made from it."""
