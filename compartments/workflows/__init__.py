"""Many fits at once: regions, sweeps, backtests, recovery studies and comparisons."""
