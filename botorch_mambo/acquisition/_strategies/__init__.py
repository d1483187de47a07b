"""The ways of choosing new points. Each file holds one, and `protocol.py` says what they share."""
