"""What limits the steps besides their error: pulses of the drives, and derivatives that may be taken."""
