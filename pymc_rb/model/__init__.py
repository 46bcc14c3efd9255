"""All that knows PyMC's variables and graphs."""
