"""Small numerical tools that know nothing of models or chains."""
