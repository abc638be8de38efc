"""Linear algebra, batching and scaling. Private to the package."""
