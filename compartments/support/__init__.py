"""What every stage needs: errors, limits, files and progress."""
