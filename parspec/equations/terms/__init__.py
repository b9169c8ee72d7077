"""Each file yields the unknowns and the terms of one piece of physics, from `terms(symbols)`.

Every file in this folder is found and used. `docs/architecture.md` shows how to add one.
"""
