"""The equations of motion, in real and imaginary time."""
