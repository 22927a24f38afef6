"""python-control systems as models: compiling, flattening and linearizing them."""
