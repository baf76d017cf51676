"""The forward model: nuclei, form factors, halos and the recoil rate."""
