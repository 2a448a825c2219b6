"""Plants, their records, and the summaries that stand in for records."""
