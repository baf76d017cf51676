"""What a known WIMP and halo would give, by simulation and by formula."""
