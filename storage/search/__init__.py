"""SEARCH, SORT and THREAD over the replica.

An answer is exact or it is an error. The index only says which messages are worth reading, and whatever it
has not reached yet is read directly.
"""
