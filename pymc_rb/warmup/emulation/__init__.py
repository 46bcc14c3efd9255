"""The surrogate for boxes that give curves: emulators, and populations on them. See `curves`."""
