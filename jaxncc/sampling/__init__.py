"""Cohort in, sampled risk sets out."""
