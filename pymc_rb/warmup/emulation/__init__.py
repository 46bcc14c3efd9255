"""A warm-up that emulates the boxes. Start at `search`, and go on to `refinement`."""
