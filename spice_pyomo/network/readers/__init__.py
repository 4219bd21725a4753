"""Case files, read into a `Network`."""
