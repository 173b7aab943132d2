"""How a replicate arises: it is drawn from a distribution, and then recorded as the data were."""
