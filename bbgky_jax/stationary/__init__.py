"""Ground states, and other states that hardly move."""
