"""What runs return: a `Result` or a `Sweep`, fresh or loaded."""
