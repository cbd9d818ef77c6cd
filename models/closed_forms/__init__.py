"""Closed forms. Answers are compared with them and never taken from them."""
