"""One folder for each method, with its equations, its states and its checks. `table.py` lists them."""
