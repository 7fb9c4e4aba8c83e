"""What a schedule can ask for, from clean trials to named values. `table.py` lists them."""
