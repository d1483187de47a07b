"""Making the calls, here or on an executor."""
