"""Events and drivers, which are taken out of the past and put back into the future, as seasons are."""
