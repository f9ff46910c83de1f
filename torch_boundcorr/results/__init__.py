"""Reading draws, and the table that sums them up."""
