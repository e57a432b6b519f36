"""What the model scripts and the studies share: command lines, data files, training loops and reports."""
