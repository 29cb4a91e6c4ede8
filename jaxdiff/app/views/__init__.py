"""What the page can ask for. Each view takes a reading and the request, and gives a reply."""
