"""What the searches for a least energy share: that energy, the descent, and the curvature at its end."""
