"""Time integration: the one diffrax call, its step control and its schedule."""
