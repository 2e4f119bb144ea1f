"""`maximize`: a user's function of several stacks' channels, as a goal of the one driver."""
