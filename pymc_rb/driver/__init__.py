"""`sample`, with its workers and storage."""
