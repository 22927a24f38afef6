"""Epidemics: how a disease runs at given inputs, and where it comes to rest.

`base.py` has the contract, and says how to add a model. `custom.py` meets the contract from
NumPy-style code, each built-in model has one file, and `coupled.py` joins several groups' models.
"""
