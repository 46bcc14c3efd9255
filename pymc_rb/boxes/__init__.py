"""Python functions inside a model: the Op, its arguments and results, and saving its calls."""
