"""Which variables get a partial effect, and what the columns would be at other values of each."""
