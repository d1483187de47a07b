"""Executors and the run file. Nothing here knows what is being optimised."""
