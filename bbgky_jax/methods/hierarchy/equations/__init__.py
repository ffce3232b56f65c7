"""The equations of motion as formulas on arrays. They know nothing of states or systems."""
