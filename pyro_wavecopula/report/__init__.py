"""What can be had from a fitted guide: draws, diagnostics, ArviZ data and plots."""
