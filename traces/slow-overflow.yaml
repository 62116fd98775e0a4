# Adds 50 flows a second, up to 1,000, and keeps each one's rule alive with a packet every 2 s.
kind: overflow
