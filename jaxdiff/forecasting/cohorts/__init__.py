"""Active customers: today's cohorts as they age, and those still to join."""
