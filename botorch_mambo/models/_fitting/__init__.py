"""Learning the hyperparameters, the weights and the calibration. Start at `steps`."""
