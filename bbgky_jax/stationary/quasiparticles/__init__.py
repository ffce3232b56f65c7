"""Ground and thermal states at the order "bogoliubov"."""
