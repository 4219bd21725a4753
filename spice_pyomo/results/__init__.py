"""Tables, storage, plots and reports. Solves nothing."""
