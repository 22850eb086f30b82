"""What users write and get: a problem, a guess, a solution, and the errors about them."""
