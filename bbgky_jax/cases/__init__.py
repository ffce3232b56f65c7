"""The case language, its examples, and running a case."""
