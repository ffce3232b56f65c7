"""Classical fields over components and points, and all that follows from their energy.

A field has the norm 1, and the points of all its components along its last axis. Its energy is that of one atom.
"""
