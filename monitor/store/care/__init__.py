"""Look after the store: back up, check, restore, put right and erase."""
