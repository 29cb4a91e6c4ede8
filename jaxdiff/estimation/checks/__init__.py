"""Studies of what data can identify: profile likelihoods and recovery from simulations."""
