"""Solutions and gradients on problems from practice, against a reference."""
