"""What the engines and the workers need of Linux."""
