"""What lets several processes solve one model: their communicator, and the rows that they share."""
