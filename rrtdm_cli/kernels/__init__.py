"""What all compiled code shares: numba's options, threads and small dense algebra."""
