"""Harnesses for atheris, one for each parser: `python -m tests.fuzz.NAME -max_total_time=600`.

pytest does not collect them. Each checks the same properties as a seeded test in the suite.
"""
