"""What a state is: its basis, the interface of its representation, and the states along a run."""
