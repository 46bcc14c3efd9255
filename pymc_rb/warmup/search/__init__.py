"""The first half of warm-up: finding the modes. `stages` says how the parts follow one another."""
