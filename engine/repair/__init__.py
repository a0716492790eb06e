"""Repairs that remove more than noise. Each takes one plane of floats, with NaN where it is invalid."""
