"""What a fit compares: typed targets or a recording, made ready and filmed alike, and the statistics of both."""
