"""From a link to the value that is maximised."""
