"""The user's solver, as an immutable object of one class in `kinds`. No layer above asks which class it has.

`solver` chooses the class from the hooks. `caller` calls the hooks of a solver that takes steps, `checks` tests them
against each other, and `model` joins the two.
"""
