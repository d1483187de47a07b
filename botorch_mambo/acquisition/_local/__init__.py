"""The local search: probes about a centre, which follows a GP of the points near it."""
