"""Linux facilities that the engines and the sweep workers share: raw sockets and scheduling."""
