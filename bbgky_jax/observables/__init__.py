"""What can be measured on a state, or along a result."""
