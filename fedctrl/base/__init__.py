"""What every room needs: errors, argument checks, limits, the file format, plugins and parallel work."""
