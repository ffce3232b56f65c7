"""`solve`: its checks, its time loop and its warnings."""
