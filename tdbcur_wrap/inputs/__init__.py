"""Describe uncertain inputs, and draw samples of them."""
