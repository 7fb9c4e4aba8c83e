"""From the store or from files to comparisons, targets and sources."""
