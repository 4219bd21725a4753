"""Results as text, CSV, HTML and plots."""
