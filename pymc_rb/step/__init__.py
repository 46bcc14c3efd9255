"""The front end for `pm.sample`: `RBMetropolis`, and what it is assembled from."""
