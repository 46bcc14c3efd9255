"""Making a black box's calls in other processes, or in a user's executor."""
