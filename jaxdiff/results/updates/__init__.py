"""A forecast that is made again as its data grow: what is kept, what changed, and how it has done."""
