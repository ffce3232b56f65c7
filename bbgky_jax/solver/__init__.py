"""The time loop. It integrates any `Equation`, and knows no method."""
