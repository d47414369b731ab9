"""Result objects, summaries, plots and stored results."""
