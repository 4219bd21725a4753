"""Study files, and dicts of the same structure."""
