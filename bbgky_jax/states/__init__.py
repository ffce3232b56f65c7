"""The state object, and the ways to prepare one."""
