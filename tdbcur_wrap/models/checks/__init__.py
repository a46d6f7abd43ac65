"""Tests of a solver that are made before it is trusted, and audits while it runs."""
