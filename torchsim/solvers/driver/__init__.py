"""The one driver of `optimize`, `fit` and `maximize`: it takes a `Goal` through stages of steps."""
