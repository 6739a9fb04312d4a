"""Measurements of speed (`make bench`) and of the error estimates (`make audit`)."""
