"""After the search, on a small array with many snapshots: models of the whole covariance."""
