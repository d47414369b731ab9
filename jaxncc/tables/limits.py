"""The largest models that are attempted. Past these a refusal is quicker and clearer than a crash."""

MOST_TERMS = 500
MOST_CELLS = 200_000_000  # rows × terms
MOST_EXACT_WORK = 2e10  # Σ rows × (cases + 1) × (terms + 3)² over the sets with several cases
