"""The universal median digital-net algorithm."""
