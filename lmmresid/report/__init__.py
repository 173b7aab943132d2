"""From results to text, figures, HTML and JSON. Knows nothing of how they were computed."""
