"""What follows from a fit's draws: summaries, projections, forecasts, checks and its file."""
