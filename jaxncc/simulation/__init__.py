"""Simulation studies: scenarios, compiled replicates, long runs and their summaries."""
