"""The test bed: an endless supply of problems, each named by a family and a number.

Many different problems tell more about a search than many seeds of a few, so each is run once.
"""
