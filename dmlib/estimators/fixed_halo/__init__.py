"""The conventional methods, which assume a halo."""
