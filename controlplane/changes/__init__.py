"""What the controller does to installed rules when the network or the ACL changes."""
