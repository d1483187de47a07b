"""A submodel: an exact GP on one subset of the rows, in one embedding."""
