"""Shot budgets, and the way from counts to values with error bars."""
