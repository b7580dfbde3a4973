"""The long run of a fitted network, and of a changed one."""
