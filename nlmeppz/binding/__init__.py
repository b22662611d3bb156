"""From a specification and a data frame to the arrays that the likelihood sees."""
