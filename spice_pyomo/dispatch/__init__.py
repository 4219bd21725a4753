"""The one loop that every dispatch comes from, and its parts."""
