"""What BoTorch and torch expect of a model: transforms, batches, outputs and saving."""
