"""A file for each kind of move and for how it learns, behind `base.Move`. Arrays only."""
