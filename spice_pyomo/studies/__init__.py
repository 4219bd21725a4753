"""A file or a folder for each public function."""
