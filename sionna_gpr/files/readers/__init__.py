"""One reader for each kind of file. Each gives a tree of variables, and nothing is unpickled."""
