"""python-control systems as CasADi models: stating, compiling, starting and linearizing them."""
