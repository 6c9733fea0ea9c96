"""What is out of date, in which order it is made, and under which lock."""
