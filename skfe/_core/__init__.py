"""What every other part may use: the frozen arrays of a problem, threads, sums over shards, and messages."""
