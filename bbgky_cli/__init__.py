"""The bbgky command. It stands beside the library, so that `bbgky --help` need not wait for JAX."""
