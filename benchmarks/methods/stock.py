"""Where `speed` imports the stock script from."""

from benchmarks.rivals.stock import fit_model, maximize_log_ei, negated_means

__all__ = ["fit_model", "maximize_log_ei", "negated_means"]
