"""Everything that feeds a probability: tables, coders, fixed point and priors."""
