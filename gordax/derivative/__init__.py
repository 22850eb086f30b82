"""The implicit function theorem: the rule, its conditions, and the active set."""
