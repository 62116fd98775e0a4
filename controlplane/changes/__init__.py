"""What the controller does when the network or the ACL changes under its rules."""
