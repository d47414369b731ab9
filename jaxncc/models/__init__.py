"""The fits: each joins tables to core."""
