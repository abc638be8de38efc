"""Users' data files, and the `estimate` command's work on them."""
