"""The search for a Pareto front. Lower values of all `m` objectives are better."""
