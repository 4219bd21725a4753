"""Lists of outages in MATPOWER change tables, PSS/E contingency files and CSV files."""
