"""Problems with planted solutions and closed-form gradients, written in hard ways."""
