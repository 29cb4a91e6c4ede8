"""Customers grouped by when they joined: from a list of subscriptions, a triangle or a long table."""
