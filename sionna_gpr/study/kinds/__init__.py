"""How one point is measured, for each kind of study."""
