"""Whatever watches or writes the states that a command reaches. `registry.py` lists them."""
